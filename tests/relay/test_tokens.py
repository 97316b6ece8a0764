"""Each check on a token, through QUIC against a running relay."""

from dataclasses import replace

import pytest

from cbfs.auth.delegation import DelegationCert
from cbfs.auth.tokens import AccessMode, Grant, OwnerToken
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import DAY_MS, HOUR_MS, MINUTE_MS, wall_clock
from cbfs.codec import encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError
from cbfs.ids import Nonce, ObjectId
from cbfs.relays.protocol import Operation, PutShard, Request, Scope
from tests.support.grid import open_grid
from tests.support.waiting import eventually

SHARD = ObjectId(b"s" * 32)


class Bench:
    @classmethod
    async def on(cls, grid):
        self = cls()
        self.grid = grid
        self.volume_id = (await grid.client.create("data")).info.volume_id
        await grid.client.pool.refresh()
        self.relay = grid.client.pool.all()[0]
        self.claims = (await grid.identity.mint_token(Grant(self.volume_id, "data"))).claims
        await self.write(self.token())
        return self

    def token(self, key=None, **changes):
        return OwnerToken.sign(replace(self.claims, **changes), key or self.grid.key).encode()

    def with_terms(self, wallet=None, **changes):
        terms = replace(self.claims.delegation_cert.terms, **changes)
        return self.token(
            delegation_cert=DelegationCert(terms, (wallet or self.grid.wallet).sign(terms.signing_hash()))
        )

    async def write(self, token, path="/", volume_id=None):
        body = PutShard(Scope(volume_id or self.volume_id, path), digest(b"shard"), b"shard")
        await self.relay.call(Request(Nonce.random(), Operation.PUT_SHARD, SHARD, 0, token, encode(body)))

    async def read(self, token, path="/", operation=Operation.GET_SHARD):
        return await self.relay.call(
            Request(Nonce.random(), operation, SHARD, 0, token, encode(Scope(self.volume_id, path)))
        )

    async def is_refused(self):
        try:
            await self.read(self.token())
        except AuthError:
            return True
        return False


async def test_each_bad_token_is_refused_by_name_and_the_relay_goes_on(grid):
    bench, now = await Bench.on(grid), wall_clock()
    other_volume = (await grid.client.create("other")).info.volume_id
    stranger = await grid.new_member()
    good = bench.token()
    for token, reason in [
        (b"", "a token is required"),
        (b"\0" + good[1:], "unreadable"),
        (b"\3" + good[1:], "version 3"),
        (good[:-1], "unreadable"),
        (good + bytes(16384), "larger than 16 KiB"),
        (bench.with_terms(wallet=Wallet.random()), "not signed by its wallet"),
        (bench.token(key=SigningKey.random()), "not signed by its delegated key"),
        (good.replace(b"data", b"date"), "not signed by its delegated key"),
        (bench.with_terms(expires_at_ms=now - 1), "delegation has expired"),
        (bench.with_terms(expires_at_ms=now + 31 * DAY_MS), "longer than 30 days"),
        (bench.with_terms(chain_id=grid.network.chain_id + 1), "another chain"),
        (bench.with_terms(network="mainnet"), "another network"),
        (bench.with_terms(aud="cowboy:other"), "another audience"),
        (bench.with_terms(scope="everything"), "another scope"),
        (bench.token(volume_id=other_volume), "another volume"),
        (bench.token(valid_from_ms=now - 3 * MINUTE_MS, valid_until_ms=now - 2 * MINUTE_MS), "token has expired"),
        (bench.token(valid_from_ms=now + 3 * MINUTE_MS, valid_until_ms=now + 4 * MINUTE_MS), "not valid yet"),
        (bench.token(valid_from_ms=now, valid_until_ms=now + 5 * MINUTE_MS + 1), "lasts longer"),
        (bench.token(mount=True, valid_from_ms=now, valid_until_ms=now + 4 * HOUR_MS + 1), "lasts longer"),
        (bench.token(path_prefix="/a"), "outside the token's prefix"),
        (bench.token(owner_address=stranger.address), "not the wallet"),
        ((await stranger.mint_token(Grant(bench.volume_id, "data"))).encode(), "another account"),
    ]:
        for attempt in (bench.read, bench.write):
            with pytest.raises(AuthError, match=reason):
                await attempt(token)
    assert await bench.read(good) == b"shard"


async def test_clock_skew_and_a_mounts_longer_life_are_allowed(grid):
    bench, now = await Bench.on(grid), wall_clock()
    assert await bench.read(bench.token(valid_from_ms=now - MINUTE_MS, valid_until_ms=now - 10_000)) == b"shard"
    assert await bench.read(bench.token(valid_from_ms=now + 30_000, valid_until_ms=now + MINUTE_MS)) == b"shard"
    assert await bench.read(bench.token(mount=True, valid_from_ms=now, valid_until_ms=now + 4 * HOUR_MS)) == b"shard"


async def test_modes_and_prefixes_allow_only_what_they_name(grid):
    bench = await Bench.on(grid)
    reader, writer = (bench.token(access_mode=mode) for mode in (AccessMode.READ_ONLY, AccessMode.WRITE_ONLY))
    await bench.write(writer)
    assert await bench.read(reader) == await bench.read(bench.token(path_prefix="/a"), "/a/b") == b"shard"
    for attempt in (
        lambda: bench.write(reader),
        lambda: bench.read(writer),
        lambda: bench.read(writer, operation=Operation.GET_PLACEMENT),
        lambda: bench.read(reader, operation=Operation.DELETE_SHARD),
        lambda: bench.read(writer, operation=Operation.DELETE_SHARD),
        lambda: bench.read(bench.token(path_prefix="/a"), "/ab"),
        lambda: bench.read(bench.token(path_prefix="/a"), "/a/../b"),
    ):
        with pytest.raises(AuthError):
            await attempt()


async def test_a_volume_is_usable_at_once_after_being_refused_as_unknown(grid):
    bench, later = await Bench.on(grid), volume_id_of(grid.identity.address, "later")
    with pytest.raises(AuthError, match="no such volume"):
        await bench.write(bench.token(volume_id=later), volume_id=later)
    await grid.client.create("later")
    await bench.write(bench.token(volume_id=later), volume_id=later)


async def test_a_revocation_and_a_deletion_reach_a_relay_at_its_next_refresh(tmp_path):
    async with open_grid(tmp_path, relay_refresh_ms=100) as grid:
        bench = await Bench.on(grid)
        await grid.client.delete("data")
        await eventually(bench.is_refused, patience=30)
        await grid.client.undelete("data")
        assert not await bench.is_refused()
        await grid.client.ledger.revoke(grid.key.public_key)
        await eventually(bench.is_refused, patience=30)
        with pytest.raises(AuthError, match="revoked"):
            await bench.write(bench.token())
