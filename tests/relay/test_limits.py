"""What strangers, owners and peers can make a relay do or keep."""

from contextlib import suppress
from dataclasses import replace

import pytest
import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.auth.runner_tokens import RunnerTerms, RunnerToken
from cbfs.auth.tokens import AccessMode, Grant
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import wall_clock
from cbfs.codec import decode
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, CbfsError, UnavailableError
from cbfs.ids import Address, JobId, Nonce, ObjectId, TokenId, VolumeId
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.placement import Assignment, StoredObject
from cbfs.relays.pointer import LISTING_METHOD, POINTER, RootPointer, SignedPointer, pointer_address
from cbfs.relays.protocol import Operation, Request, Scope
from cbfs.tasks import task_group
from relay.peer_protocol import Inventory, ObjectReport, PushedShard, Question, Replica
from tests.support.custody import PAST_A_DAY, assert_whole, committed, filled
from tests.support.trees import noise
from tests.support.waiting import eventually

MIB = 2**20


class Target:
    """One relay, and the requests that it makes of the ledger."""

    def __init__(self, grid, monkeypatch):
        self.context, self.queries, self.held_up = grid.context(0), [], None
        self.relay = grid.client.pool.get(self.context.node_id)
        for name in ("authority", "runner_token", "object_retention"):
            monkeypatch.setattr(self.context.ledger, name, self._counting(getattr(self.context.ledger, name)))

    def _counting(self, ask):
        async def counted(*arguments):
            self.queries.append(arguments)
            if self.held_up and self.held_up(*arguments):
                await trio.sleep_forever()
            return await ask(*arguments)

        return counted

    async def read(self, volume_id, token=b""):
        await self.relay.call(Request(Nonce.random(), Operation.GET_SHARD, auth_token=token), Scope(volume_id, "/"))


@pytest.fixture
async def target(grid, monkeypatch):
    await grid.client.pool.refresh()
    return Target(grid, monkeypatch)


def stranger(grid):
    return Identity(Wallet.random(), SigningKey.random(), grid.network)


async def own_token(identity, name):
    volume_id = volume_id_of(identity.address, name)
    return volume_id, (await identity.mint_token(Grant(volume_id, name))).encode()


async def test_reads_of_unknown_volumes_with_no_token_ask_the_ledger_nothing(target):
    for _ in range(100):
        with pytest.raises(AuthError, match="token is required"):
            await target.read(VolumeId.random())
    assert target.queries == []


@pytest.mark.parametrize("kind", ["a wallet that is no member", "an unknown runner token"])
async def test_strangers_tokens_cost_few_queries_and_the_owner_is_still_served(grid, target, kind):
    volume, someone = await filled(grid), stranger(grid)
    target.queries.clear()
    started = trio.current_time()
    for number in range(100):
        volume_id, token = await own_token(someone, f"volume-{number}")
        if kind == "an unknown runner token":
            token = unknown_runner_token(volume_id)
        with pytest.raises((AuthError, UnavailableError)):
            await target.read(volume_id, token)
    assert len(target.queries) <= 21 + 2 * (trio.current_time() - started)
    later = await filled(grid, name="later")
    assert len(grid.shard_files(0)) == 6
    assert (await volume.verify()).healthy
    assert (await later.verify()).healthy


def unknown_runner_token(volume_id):
    terms = RunnerTerms(
        TokenId.random(), JobId.random(), volume_id, Address.random(), AccessMode.READ_ONLY, "/", 0, 0, 9
    )
    return RunnerToken(terms, SecretKey.random()).encode()


async def test_a_token_for_anothers_volume_asks_the_ledger_nothing(grid, target):
    volume_id = (await filled(grid)).info.volume_id
    target.queries.clear()
    for _ in range(5):
        with pytest.raises(AuthError, match="another account"):
            await target.read(volume_id, (await stranger(grid).mint_token(Grant(volume_id, "data"))).encode())
    assert target.queries == []


async def test_an_owner_does_not_wait_behind_a_strangers_query(grid, target):
    await filled(grid)
    unknown = [await own_token(stranger(grid), "data") for _ in range(4)]
    target.held_up = lambda query: set(query.volumes) & {volume_id for volume_id, _ in unknown}
    target.queries.clear()

    async def has_asked():
        return target.queries

    async with task_group() as nursery:
        for each in unknown:
            nursery.start_soon(target.read, *each)
        await eventually(has_asked)
        with trio.fail_after(20):
            await filled(grid, name="later")
        assert len(grid.shard_files(0)) == 6
        nursery.cancel_scope.cancel()


async def test_requests_that_anyone_may_send_have_a_rate(grid, target):
    someone = stranger(grid)
    summary = RequestSummary(
        LISTING_METHOD, str(target.context.node_id), digest(b""), wall_clock(), Nonce.random(), False
    )
    listing = SignedRequest(summary, await someone.sign_request(summary), b"")
    for operation, body in [(Operation.LIST_POINTERS, listing), (Operation.WAKE, None)]:
        with pytest.raises(UnavailableError, match="too many"):  # noqa: PT012
            for _ in range(100):
                await target.relay.call(Request(Nonce.random(), operation), body)


async def put_until_refused(volume, relay, size, most):
    access = volume.repository.store.access
    for count in range(most):
        shard = noise(size, count)
        try:
            await access.put_shard(relay, ObjectId.random(), 0, shard, digest(shard))
        except CapacityError as error:
            assert "no commit" in str(error)  # noqa: PT017
            return count
    raise AssertionError(f"{most} shards were taken")


async def test_uploads_that_are_never_committed_are_refused_also_after_a_restart_until_they_are_collected(grid, target):
    """Of 20 MiB, each relay is sent a quarter."""
    volume = await filled(grid, quota=MIB)
    assert await put_until_refused(volume, target.relay, MIB // 4, 20) >= 8
    await grid.stop(0)
    await grid.start(0)
    await grid.client.pool.relist()
    relay = grid.client.pool.get(grid.context(0).node_id)
    assert await put_until_refused(volume, relay, MIB // 4, 1) == 0
    await grid.upkeep(0)
    await grid.advance(PAST_A_DAY)
    await grid.upkeep(0)
    assert await put_until_refused(volume, relay, MIB // 4, 20) >= 8
    await assert_whole(grid)


async def test_tiny_shards_and_bare_records_count_too(grid, target):
    volume = await filled(grid, quota=MIB)
    record = volume.repository.state.latest.head.pack.placement()
    await put_until_refused(volume, target.relay, MIB // 4, 20)
    await put_until_refused(volume, target.relay, 1, 100)
    with pytest.raises(CapacityError, match="no commit"):
        await volume.repository.store.access.put_placement(
            target.relay, replace(record, object_id=ObjectId.random()), 0
        )


async def test_overwrites_far_past_the_limit_are_taken_with_no_upkeep_between_them(grid):
    volume = await filled(grid, {}, quota=MIB)
    for seed in range(20):
        await committed(volume, files := {"file": noise(MIB - 1000, seed)})
    assert grid.context(0).shards.used_bytes > 4 * MIB
    await assert_whole(grid, files)


async def test_a_peer_cannot_leave_objects_or_pointers_that_the_ledger_does_not_know(grid):
    volume, someone = await filled(grid), stranger(grid)
    await grid.upkeep()
    liar, victim, state = grid.context(1), grid.context(0), volume.repository.state
    invented = volume_id_of(someone.address, "data")
    pointer = RootPointer(replace(state.volume, volume_id=invented, owner=someone.address), state.latest)
    signed = POINTER.dump(SignedPointer(pointer, await someone.sign_pointer(pointer)))
    await liar.peers.call(victim.node_id, Operation.INVENTORY, Inventory(invented, signed, ()))
    for volume_id in (volume.info.volume_id, invented):
        descriptor, shards = seal_object(
            ObjectName(volume_id, "data", Nonce.random()), b"junk", None, state.volume.erasure
        )
        record = StoredObject(descriptor, (Assignment(0, victim.node_id), Assignment(1, liar.node_id))).placement()
        liar.records.replace_placement(volume_id, None, record)
        for operation, body in [
            (Operation.PEER_RELAY_PUSH_SHARD, PushedShard(volume_id, record, (), True, shards[0])),
            (Operation.REPLICATE_PLACEMENT, Replica(volume_id, record)),
        ]:
            with suppress(CbfsError):
                await liar.peers.call(victim.node_id, operation, body, record.object_id)
    await grid.upkeep(0)
    assert victim.records.volumes() == {volume.info.volume_id}
    assert len(victim.records.objects(volume.info.volume_id)) == len(grid.shard_files(0)) == 3


async def test_an_owner_cannot_leave_pointers_without_end(grid, target):
    volume = await filled(grid)
    state, address = volume.repository.state, pointer_address(volume.info.volume_id)
    with pytest.raises(CapacityError, match="pointers"):  # noqa: PT012
        for later in range(1, 100):
            pointer = RootPointer(replace(state.volume, created_at_ms=state.volume.created_at_ms + later), state.latest)
            data = POINTER.dump(SignedPointer(pointer, await grid.identity.sign_pointer(pointer)))
            await volume.repository.store.access.put_shard(target.relay, address, 0, data, digest(data))


async def test_one_inventory_reads_few_shards_and_a_second_reads_none(grid, monkeypatch):
    volume_id, context, reads = (await grid.client.create("data")).info.volume_id, grid.context(0), []
    await grid.upkeep(1)
    objects, get = [ObjectId.random() for _ in range(20)], context.shards.get
    for each in objects:
        context.shards.put(volume_id, each, 0, bytes(MIB))
    monkeypatch.setattr(context.shards, "get", lambda *key: reads.append(key) or get(*key))
    inventory = Inventory(volume_id, b"", tuple(map(Question, objects)))
    answer = await grid.context(1).peers.call(context.node_id, Operation.INVENTORY, inventory)
    assert len(decode(tuple[ObjectReport, ...], answer)) == len(reads) == 16
    reports = {}
    await grid.context(1).peers.take_inventory(
        context.node_id, volume_id, b"", inventory.questions, reports.__setitem__
    )
    assert len(reports) == len(reads) == 20
