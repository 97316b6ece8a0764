"""The limits of the ledger's HTTPS server."""

import ssl
from contextlib import AsyncExitStack, ExitStack

import pytest
import trio
from starlette.requests import Request

from cbfs.chain.https import PinnedHttps
from cbfs.chain.transaction import BATCH
from cbfs.errors import CapacityError, UnavailableError
from cbfs.tasks import background_tasks
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from ledger.calls import MAX_QUERY_SIZE
from ledger.http import admission, server
from ledger.http.application import MAX_BATCH_LENGTH
from tests.support.ledger import Bench
from tests.support.waiting import eventually

MIB = 2**20


@pytest.fixture
async def endpoint(tmp_path):
    certificate = Certificate.load_or_create(tmp_path / server.CERTIFICATE_FILE)
    with Bench(tmp_path) as bench, server.listen("127.0.0.1", 0) as listener:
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
