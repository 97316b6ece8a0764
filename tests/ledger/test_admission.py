"""The limits of the ledger's HTTPS server."""

import ssl
import threading
from contextlib import AsyncExitStack, ExitStack
from dataclasses import replace

import pytest
import trio
import trio.testing
from starlette.requests import Request

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import ReportShards, Survey, SurveyQuery
from cbfs.chain.https import PinnedHttps
from cbfs.chain.instructions import Transfer
from cbfs.chain.requests import AddedObject
from cbfs.chain.transaction import BATCH, Transaction
from cbfs.codec import Format
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, CbfsError, UnavailableError
from cbfs.ids import Digest, NodeId, Nonce, ObjectId
from cbfs.tasks import background_tasks
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from ledger.calls import MAX_QUERY_SIZE
from ledger.http import admission, server
from ledger.http.application import MAX_BATCH_LENGTH
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.rules.custody import collection
from tests.support.depot import Depot
from tests.support.ledger import NETWORK
from tests.support.waiting import eventually

MIB = 2**20


@pytest.fixture
def bench(tmp_path):
    with Depot(tmp_path) as opened:
        yield opened


@pytest.fixture
async def endpoint(tmp_path, bench):
    certificate = Certificate.load_or_create(tmp_path / server.CERTIFICATE_FILE)
    with server.listen("127.0.0.1", 0) as listener:
        port = listener.getsockname()[1]
        async with background_tasks() as nursery:
            await nursery.start(server.serve, bench.node, listener, tmp_path)
            yield Endpoint("127.0.0.1", port, certificate.fingerprint)


async def connect(endpoint):
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    stream = trio.SSLStream(await trio.open_tcp_stream(endpoint.host, endpoint.port), context, https_compatible=True)
    await stream.do_handshake()
    return stream


def request(*chunks, pause=0):
    pending = list(chunks)

    async def receive():
        await trio.sleep(pause)
        return {"type": "http.request", "body": pending.pop(0), "more_body": bool(pending)}

    return Request({"type": "http", "headers": []}, receive)


async def test_a_connection_past_the_limit_is_closed_until_another_ends(endpoint, monkeypatch):
    monkeypatch.setattr(admission, "MAX_CONNECTIONS", 2)
    async with await connect(endpoint), PinnedHttps.open(lambda: [endpoint]) as https:
        async with await connect(endpoint):
            with pytest.raises(UnavailableError):
                await https.send("GET", "/ras/info", {}, b"")

        async def is_served():
            try:
                return await https.send("GET", "/ras/info", {}, b"")
            except UnavailableError:
                return False

        await eventually(is_served)


def test_one_peer_cannot_take_every_connection():
    connections, share = admission.Connections(), admission.MAX_CONNECTIONS_PER_PEER
    with ExitStack() as stack:
        for host, expected in (("192.0.2.1", share), ("192.0.2.2", share), ("127.0.0.1", share + 1)):
            assert sum(stack.enter_context(connections.admit(host)) for _ in range(share + 1)) == expected
    with connections.admit("192.0.2.1") as is_admitted:
        assert is_admitted


async def test_what_is_too_large_is_refused_before_it_is_read_or_applied(endpoint):
    async with await connect(endpoint) as stream:
        head = b"POST /ras/authority HTTP/1.1\r\nHost: ledger\r\nX-Cbfs-Signature: x\r\nContent-Length: %d\r\n\r\n"
        await stream.send_all(head % (MAX_QUERY_SIZE + 1))
        assert (await stream.receive_some()).startswith(b"HTTP/1.1 413")
    async with PinnedHttps.open(lambda: [endpoint]) as https:
        with pytest.raises(CapacityError, match="at most"):
            await https.send("POST", "/transactions/batch", {}, BATCH.dump((b"",) * (MAX_BATCH_LENGTH + 1)))


async def test_large_bodies_share_a_budget_that_small_ones_do_not_need(monkeypatch):
    monkeypatch.setattr(admission, "MAX_BUFFERED_BYTES", 2 * MIB)
    bodies, large = admission.Bodies(), bytes(MIB)
    for _ in range(2):
        async with AsyncExitStack() as held:
            for _ in range(2):
                assert await held.enter_async_context(bodies.read(request(large), MIB)) == large
            with pytest.raises(UnavailableError, match="busy"):
                await held.enter_async_context(bodies.read(request(large), MIB))
            with pytest.raises(CapacityError):
                await held.enter_async_context(bodies.read(request(b"12", b"3"), 2))
            assert await held.enter_async_context(bodies.read(request(b"small"), MIB)) == b"small"


async def test_a_body_may_be_slow_but_may_not_trickle(autojump_clock):
    async with AsyncExitStack() as held:
        bodies = admission.Bodies()
        assert await held.enter_async_context(bodies.read(request(*[bytes(50_000)] * 20, pause=1), MIB))
        with pytest.raises(UnavailableError, match="too slowly"):
            await held.enter_async_context(bodies.read(request(*[b"x"] * 20, pause=1), MIB))


async def test_a_body_has_no_deadline_while_it_keeps_coming_and_earns_none_by_a_fast_start(autojump_clock):
    async with AsyncExitStack() as held:
        bodies = admission.Bodies()
        assert await held.enter_async_context(bodies.read(request(*[bytes(2000)] * 500, pause=1), MIB))
        with pytest.raises(UnavailableError, match="too slowly"):
            await held.enter_async_context(bodies.read(request(bytes(MIB - 20), *[b"x"] * 20, pause=1), MIB))


async def signed(bench, identity, path, body=b""):
    summary = RequestSummary("POST", path, digest(body), bench.clock(), Nonce.random(), False)
    return SignedRequest(summary, await identity.sign_request(summary), body)


def stranger_to(bench):
    return Identity(Wallet.random(), SigningKey.random(), NETWORK, clock=bench.clock)


async def test_a_large_commit_is_not_too_old_for_having_been_slow_to_send_and_is_still_used_once(bench):
    await bench.create()
    commit = await bench.next_commit()
    more = tuple(AddedObject(ObjectId.random(), 1, Digest.random()) for _ in range(3000))
    body = Format(type(commit)).dump(replace(commit, uploaded=commit.uploaded + more))
    large = await signed(bench, bench.identities[0], f"/ras/volumes/{bench.volume_id}/commits", body)
    small = await signed(bench, bench.identities[0], "/ras/challenge")
    bench.seconds += 200
    bench.node.submit(large)
    with pytest.raises(AuthError, match="30 s"):
        bench.node.submit(small)
    await bench.commit()
    with pytest.raises(AuthError, match="seen before"):
        bench.node.submit(large)


async def test_neither_a_stranger_nor_a_replay_reaches_the_lock_or_the_beacon(bench, monkeypatch):
    def transfer(wallet, sender):
        return Transaction(NETWORK.chain_id, 0, Transfer(sender, 0), sender).signed_by(wallet).encode()

    member, wallet = bench.wallets[0], Wallet.random()
    applied = [
        await signed(bench, bench.identities[0], "/ras/challenge"),
        WalletTransaction(transfer(member, member.address)),
    ]
    for payload in applied:
        bench.node.submit(payload)
    with monkeypatch.context() as patch:
        patch.setattr(bench.node, "_writing", None)
        patch.setattr(bench.node, "_beacon_key", object())
        for payload in (
            *applied,
            await signed(bench, stranger_to(bench), "/ras/challenge"),
            replace(await signed(bench, bench.identities[0], "/ras/challenge"), body=b"changed"),
            WalletTransaction(b"junk"),
            WalletTransaction(transfer(wallet, wallet.address)),
            TransactionBatch((transfer(wallet, bench.wallets[1].address),)),
        ):
            with pytest.raises(CbfsError):
                bench.node.submit(payload)


async def test_a_stranger_is_refused_before_a_large_body_is_read(bench, endpoint):
    path = f"/ras/volumes/{await bench.create()}/commits"
    headers = (await signed(bench, stranger_to(bench), path)).headers() | {"Host": "ledger", "Content-Length": 15 * MIB}
    async with await connect(endpoint) as stream:
        lines = [f"POST {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items()), "", ""]
        await stream.send_all("\r\n".join(lines).encode())
        assert (await stream.receive_some()).startswith(b"HTTP/1.1 401")


@pytest.mark.parametrize(
    "opening",
    [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0",
        b"GET /ras/info HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nHTTP2-Settings: \r\n\r\n",
    ],
)
@pytest.mark.parametrize("is_first", [True, False])
async def test_http_2_is_refused_and_the_connection_closed(endpoint, opening, is_first):
    async with await connect(endpoint) as stream:
        await stream.send_all((b"" if is_first else b"GET /beacon HTTP/1.1\r\nHost: x\r\n\r\n") + opening)
        answer = b""
        with trio.fail_after(10):
            async for chunk in stream:
                answer += chunk
    assert answer.endswith(server._HTTP_1_ONLY)
    assert answer.count(b"HTTP/1.1 ") == 2 - is_first


async def test_a_peer_over_its_rate_waits_and_holds_up_no_other(autojump_clock):
    async def ask(host):
        await rates.wait_for_turn(host)
        done[host] = trio.current_time()

    rates, done = admission.Rates(), {}
    async with trio.open_nursery() as nursery:
        for host in ("192.0.2.1", "127.0.0.1"):
            for _ in range(admission.REQUEST_BURST + admission.REQUESTS_PER_SECOND):
                nursery.start_soon(ask, host)
        await trio.sleep(0.5)
        await ask("192.0.2.2")
    assert done == pytest.approx({"192.0.2.1": 1, "192.0.2.2": 0.5, "127.0.0.1": 0}, abs=0.01)


async def test_each_request_is_counted_against_its_sender(monkeypatch, endpoint):
    async def wait_for_turn(_, host):
        hosts.append(host)

    hosts = []
    monkeypatch.setattr(admission.Rates, "wait_for_turn", wait_for_turn)
    async with LedgerClient.open(lambda: [endpoint], None) as client:
        await client.info()
    assert hosts == ["127.0.0.1"]


async def test_a_client_keeps_to_the_network_that_it_first_heard_of(monkeypatch, endpoint):
    async def another_network(*_):
        return replace(first, network=replace(first.network, chain_id=first.network.chain_id + 1))

    async with LedgerClient.open(lambda: [endpoint], None) as client:
        first = await client.info()
        monkeypatch.setattr(client, "get_open", another_network)
        assert await client.info() != first
        assert await client.cached_info() == first


async def test_a_long_survey_holds_up_no_commit(bench, endpoint, monkeypatch):
    def slow_survey(*arguments):
        began.set()
        assert may_end.wait(5), "nothing else was served meanwhile"
        return survey(*arguments)

    async def has_begun():
        return began.is_set()

    survey, began, may_end = collection.survey, threading.Event(), threading.Event()
    monkeypatch.setattr(collection, "survey", slow_survey)
    query = SurveyQuery(NodeId.random(), await bench.create(), (), ())
    async with (
        LedgerClient.open(lambda: [endpoint], bench.identities[0], bench.clock) as client,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(client.post, Survey, "/ras/survey", query)
        await eventually(has_begun)
        await client.commit(bench.volume_id, await bench.next_commit())
        assert (await client.tip(bench.volume_id)).state.volume.commit_number == 1
        may_end.set()


async def test_a_commit_waits_for_one_shard_report_however_many_are_queued(bench, endpoint, monkeypatch):
    def submit(payload):
        assert may_go_on.wait(10)
        order.append(type(payload))
        return b""

    def authenticate(payload):
        arrived.append(payload)

    async def have_arrived(count):
        async def check():
            return len(arrived) == count

        await eventually(check)
        await trio.testing.wait_all_tasks_blocked()

    path, commit = f"/ras/volumes/{await bench.create()}/commits", await bench.next_commit()
    report = ReportShards(NodeId.random(), bench.volume_id, (), ())
    transaction = Transaction(NETWORK.chain_id, 0, report, bench.wallets[1].address).encode()
    order, arrived, may_go_on = [], [], threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(bench.node, "submit", submit)
        patch.setattr(bench.node, "authenticate", authenticate)
        async with PinnedHttps.open(lambda: [endpoint]) as https, trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(https.send, "POST", "/transactions", {}, transaction)
            await have_arrived(5)
            nursery.start_soon(LedgerClient(https, bench.identities[0], bench.clock)._send, "POST", path, commit)
            await have_arrived(6)
            may_go_on.set()
    assert order.index(SignedRequest) == 1
