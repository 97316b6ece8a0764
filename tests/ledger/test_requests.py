"""The signed envelope, through HTTPS."""

from dataclasses import replace

import pytest

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import PinnedHttps
from cbfs.chain.instructions import Transfer
from cbfs.chain.transaction import Transaction
from cbfs.clock import wall_clock
from cbfs.codec import Format
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, ConflictError, DecodeError, InvalidError, NotFoundError
from cbfs.ids import Nonce, PublicKey
from cbfs.transport.endpoint import Fingerprint

REVOKE = "/ras/auth/revoke"
SOME_KEY = Format(PublicKey).dump(PublicKey(bytes(32)))


@pytest.fixture
async def https(grid):
    async with PinnedHttps.open(lambda: [grid.cluster.endpoint]) as opened:
        yield opened


async def headers(identity, method, path, body=b"", *, challenge=None, skew_ms=0):
    summary = RequestSummary(
        method, path, digest(body), wall_clock() + skew_ms, challenge or Nonce.random(), bool(challenge)
    )
    return SignedRequest(summary, await identity.sign_request(summary), body).headers()


async def new_challenge(https, identity):
    return Format(Nonce).load(
        await https.send("POST", "/ras/challenge", await headers(identity, "POST", "/ras/challenge"), b"")
    )


async def test_a_mutation_cannot_be_replayed(grid, https):
    signed = await headers(grid.identity, "POST", "/ras/challenge")
    await https.send("POST", "/ras/challenge", signed, b"")
    with pytest.raises(AuthError, match="seen before"):
        await https.send("POST", "/ras/challenge", signed, b"")


async def test_a_high_impact_mutation_needs_its_callers_unused_challenge(grid, https):
    async def revoke(challenge):
        await https.send(
            "POST", REVOKE, await headers(grid.identity, "POST", REVOKE, SOME_KEY, challenge=challenge), SOME_KEY
        )

    challenge = await new_challenge(https, grid.identity)
    await revoke(challenge)
    for bad in (None, challenge, Nonce.random(), await new_challenge(https, await grid.new_member())):
        with pytest.raises(AuthError, match="challenge"):
            await revoke(bad)


async def test_the_signature_covers_the_method_path_body_and_time(grid, https):
    signed = await headers(grid.identity, "GET", "/ras/auth/me")
    assert await https.send("GET", "/ras/auth/me", signed, b"")
    stranger = Identity(Wallet.random(), SigningKey.random(), grid.network)
    for path, sent, body, reason in [
        ("/ras/volumes", signed, b"", "not signed"),
        ("/ras/auth/me", signed, b"extra", "not signed"),
        ("/ras/auth/me", signed | {"X-Cbfs-Timestamp": str(wall_clock() + 5000)}, b"", "not signed"),
        ("/ras/auth/me", signed | {"X-Cbfs-Timestamp": "soon"}, b"", "unreadable"),
        ("/ras/auth/me", signed | {"X-Cbfs-Delegation": "!!"}, b"", "unreadable"),
        ("/ras/auth/me", {"X-Cbfs-Signature": "AAAA"}, b"", "lacks the header"),
        ("/ras/auth/me", {}, b"", "needs a signed envelope"),
        ("/ras/auth/me", await headers(grid.identity, "GET", "/ras/auth/me", skew_ms=-45_000), b"", "30 s"),
        ("/ras/auth/me", await headers(grid.identity, "GET", "/ras/auth/me", skew_ms=90_000), b"", "30 s"),
        ("/ras/auth/me", await headers(stranger, "GET", "/ras/auth/me"), b"", "no account"),
    ]:
        with pytest.raises(AuthError, match=reason):
            await https.send("GET", path, sent, body)


async def test_a_revoked_key_is_refused_at_once_and_its_wallet_can_delegate_again(grid, https):
    await grid.client.ledger.revoke(grid.key.public_key)
    with pytest.raises(AuthError, match="revoked"):
        await grid.client.ledger.me()
    renewed = LedgerClient(https, Identity(grid.wallet, SigningKey.random(), grid.network))
    assert (await renewed.me()).address == grid.identity.address


async def test_a_transaction_moves_tokens_once(grid, https):
    ledger, payee = grid.client.ledger, Wallet.random().address
    before = (await ledger.me()).account.balance
    transfer = Transaction(grid.network.chain_id, 0, Transfer(payee, 7), grid.identity.address).signed_by(grid.wallet)
    await https.send("POST", "/transactions", {}, transfer.encode())
    with pytest.raises(ConflictError, match="nonce"):
        await https.send("POST", "/transactions", {}, transfer.encode())
    with pytest.raises(CapacityError):
        await ledger.submit(Transfer(payee, before))
    assert ((await ledger.account(payee)).balance, (await ledger.me()).account.balance) == (7, before - 7)


async def test_bad_requests_get_a_clear_refusal(grid, https):
    for method, path, body, error in [
        ("GET", "/nowhere", b"", NotFoundError),
        ("GET", "/ras/volumes/not-hex", b"", InvalidError),
        ("GET", "/ras/volumes/.bad/open", b"", InvalidError),
        ("POST", "/ras/authority", b"\1junk", DecodeError),
        ("POST", "/transactions", b"junk", DecodeError),
        ("POST", "/transactions", bytes(128 * 1024 + 1), CapacityError),
    ]:
        with pytest.raises(error):
            await https.send(method, path, await headers(grid.identity, method, path, body), body)
    assert await grid.client.ledger.me()


async def test_a_ledger_with_another_certificate_is_not_spoken_to(grid):
    async with LedgerClient.open(
        lambda: [replace(grid.cluster.endpoint, fingerprint=Fingerprint.random())], None
    ) as ledger:
        with pytest.raises(AuthError, match="pinned"):
            await ledger.info()
