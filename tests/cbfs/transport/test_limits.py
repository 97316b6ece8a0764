"""A greedy peer is held to each limit while another, at another loopback address, is served."""

import socket
from dataclasses import replace

import pytest
import trio

from cbfs.errors import InvalidError
from cbfs.transport import engines, inbound
from cbfs.transport.certificate import Certificate
from cbfs.transport.client import Channel
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.limits import PeerLimits, ServerLoad, source_of
from cbfs.transport.server import bind, serve

GREEDY, MODEST = "127.0.0.2", "127.0.0.3"
REPLY = bytes(200_000)


def udp_socket(host):
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    sock.bind((host, 0))
    return trio.socket.from_stdlib_socket(sock)


class Client:
    """A channel that reaches the server from `source`, and hears nothing while `deaf`."""

    def __init__(self, site, source):
        self.deaf = False
        self.connections = 0
        self.replies = []
        self._site = site
        self._front, self._back = udp_socket("127.0.0.1"), udp_socket(source)
        endpoint = replace(site.endpoint, port=self._front.getsockname()[1])
        self.channel = Channel(site.nursery, endpoint, engine=site.engine, greet=self._greet)
        site.nursery.start_soon(self._forward_requests)
        site.nursery.start_soon(self._forward_replies)

    async def call(self, payload):
        self.replies.append(await self.channel.call(payload, timeout=60))
        return self.replies[-1]

    def begin(self, payload, times=1):
        for _ in range(times):
            self._site.nursery.start_soon(self.call, payload)

    async def _greet(self, call):
        self.connections += 1

    async def _forward_requests(self):
        with self._front:
            while True:
                data, self._caller = await self._front.recvfrom(65535)
                await self._back.sendto(data, ("127.0.0.1", self._site.endpoint.port))

    async def _forward_replies(self):
        with self._back:
            while True:
                data = await self._back.recv(65535)
                if not self.deaf:
                    await self._front.sendto(data, self._caller)


class Site:
    """A server whose handler waits for `opened` if the request says so."""

    def __init__(self, nursery, engine):
        self.nursery = nursery
        self.engine = engine
        self.load = ServerLoad()
        self.started = []
        self.opened = trio.Event()

    async def start(self, limits):
        sock, certificate = bind("127.0.0.1", 0), Certificate.generate()
        self.endpoint = Endpoint("127.0.0.1", sock.getsockname()[1], certificate.fingerprint)
        options = {"engine": self.engine, "limits": limits, "load": self.load}
        await self.nursery.start(
            lambda task_status: serve(sock, certificate, self._handle, task_status=task_status, **options)
        )

    async def connect(self, source):
        client = Client(self, source)
        await client.call(b"hello")
        return client

    async def _handle(self, payload):
        if payload != b"hello":
            self.started.append(payload[:8])
        if payload.startswith(b"wait"):
            with trio.CancelScope(shield=payload == b"wait on", deadline=trio.current_time() + 60):
                await self.opened.wait()
        return REPLY if payload.endswith(b"large") else b"done"


@pytest.fixture(params=engines.NAMES)
async def site(request, nursery):
    return Site(nursery, request.param)


@pytest.fixture
def queued(monkeypatch):
    """The requests that the server has received in full, whether or not their handlers have started."""
    payloads, answer = [], inbound.Inbound._answer

    async def recording(connection, stream_id, payload, *rest):
        if payload != b"hello":
            payloads.append(payload)
        await answer(connection, stream_id, payload, *rest)

    monkeypatch.setattr(inbound.Inbound, "_answer", recording)
    return payloads


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.005)


def test_a_peer_is_an_ipv4_address_or_an_ipv6_network():
    assert source_of("::ffff:192.0.2.1") == source_of("192.0.2.1") != source_of("::ffff:192.0.2.2")
    assert source_of("2001:db8:0:1::1") == source_of("2001:db8:0:1:ffff::2") != source_of("2001:db8:0:2::1")
    assert source_of("fe80::1%eth0") == source_of("fe80::2")


@pytest.mark.parametrize("limit", ["connections", "requests", "bytes"])
def test_a_limit_that_would_admit_nothing_is_refused(limit):
    with pytest.raises(InvalidError, match="at least 1"):
        PeerLimits(**{limit: 0})


async def test_a_new_connection_is_refused_while_the_others_are_in_use(site):
    await site.start(PeerLimits(connections=2))
    clients = [Client(site, GREEDY) for _ in range(3)]
    for count, client in enumerate(clients[:2], 1):
        client.begin(b"wait")
        await until(lambda count=count: len(site.started) == count)
    clients[2].begin(b"late")
    await until(lambda: site.load.refused_connections >= 2)
    await site.connect(MODEST)
    assert (site.load.connections, site.load.peers, site.started) == (3, 2, [b"wait"] * 2)
    site.opened.set()
    await until(lambda: all(client.replies for client in clients))


async def test_the_longest_idle_connection_makes_way(site, monkeypatch):
    accepted, establish = [], inbound.Inbound._on_established
    monkeypatch.setattr(inbound.Inbound, "_on_established", lambda self: (accepted.append(self), establish(self)))
    await site.start(PeerLimits(connections=2))
    first, second = await site.connect(GREEDY), await site.connect(GREEDY)
    await first.call(b"hello")
    # A connection is in use until its last reply is acknowledged, which a client may put off.
    await until(lambda: all(connection.idle_since() for connection in accepted))
    await site.connect(GREEDY)
    await first.call(b"hello")
    assert (first.connections, site.load.connections, site.load.evicted_connections) == (1, 2, 1)
    await second.call(b"hello")
    assert second.connections > 1


async def test_unfinished_handshakes_cost_their_claimed_address_nothing(site):
    await site.start(PeerLimits(connections=1))
    victim = await site.connect(MODEST)
    with udp_socket(MODEST) as sock:
        for _ in range(3):
            quic = engines.load(site.engine).client(1200)
            quic.connect(("127.0.0.1", site.endpoint.port), trio.current_time())
            for datagram, address in quic.datagrams_to_send(trio.current_time()):
                await sock.sendto(datagram, address)
        await sock.recv(65535)
    await victim.call(b"hello")
    assert (victim.connections, site.load) == (1, ServerLoad(connections=1, peers=1))


async def test_a_handshake_cannot_be_finished_from_another_address(site):
    await site.start(PeerLimits())
    server = ("127.0.0.1", site.endpoint.port)
    quic = engines.load(site.engine).client(1200)
    quic.connect(server, trio.current_time())

    async def send_from(sock):
        for datagram, _ in quic.datagrams_to_send(trio.current_time()):
            await sock.sendto(datagram, server)

    with udp_socket(MODEST) as claimed, udp_socket(GREEDY) as real:
        await send_from(claimed)
        done = engines.load(site.engine).events.HandshakeCompleted
        while not any(isinstance(event, done) for event in iter(quic.next_event, None)):
            await send_from(claimed)
            quic.receive_many_datagrams([await claimed.recv(65535)], server, trio.current_time())
        await send_from(real)
        await site.connect("127.0.0.4")
    assert site.load.connections == 1


async def test_handlers_past_the_limit_wait_in_order_across_connections(site, queued):
    await site.start(PeerLimits(requests=1))
    clients = [await site.connect(GREEDY) for _ in range(2)]
    payloads = [b"wait %d" % number for number in range(6)]
    for number, payload in enumerate(payloads):
        clients[number % 2].begin(payload)
        await until(lambda payload=payload: payload in queued)
    await site.connect(MODEST)
    assert site.started == payloads[:1]
    site.opened.set()
    await until(lambda: all(len(client.replies) == 4 for client in clients))
    assert (site.started, site.load.refused_requests) == (payloads, 0)


async def test_a_request_given_up_while_it_waits_never_runs(site, queued):
    await site.start(PeerLimits(requests=1))
    client = await site.connect(GREEDY)
    client.begin(b"wait")
    await until(lambda: site.started)
    async with trio.open_nursery() as calls:
        calls.start_soon(client.call, b"dropped")
        await until(lambda: b"dropped" in queued)
        calls.cancel_scope.cancel()
    client.begin(b"next")
    await until(lambda: b"next" in queued)
    site.opened.set()
    await until(lambda: len(client.replies) == 3)
    assert site.started == [b"wait", b"next"]


async def test_uploads_past_the_bytes_are_put_off_without_an_error(site):
    await site.start(PeerLimits(bytes=250_000))
    clients = [await site.connect(GREEDY) for _ in range(2)]
    for client in clients:
        client.begin(b"wait".ljust(100_000), times=2)
    await until(lambda: site.load.refused_requests >= 4 and len(site.started) >= 2)
    assert len(site.started) == 2
    # Larger than the whole limit, which a lone request may be.
    await (await site.connect(MODEST)).call(bytes(300_000))
    site.opened.set()
    await until(lambda: all(len(client.replies) == 3 for client in clients))


async def test_a_client_that_reads_nothing_stops_its_own_handlers(site, queued, monkeypatch):
    monkeypatch.setattr(inbound, "UNREAD_TIMEOUT", 1000)
    limits = PeerLimits(requests=2, bytes=2_000_000)
    await site.start(limits)
    greedy = await site.connect(GREEDY)
    greedy.begin(b"wait large", times=30)
    await until(lambda: len(queued) == 30)
    greedy.deaf = True
    site.opened.set()
    await until(lambda: len(site.started) >= 8)
    modest = await site.connect(MODEST)
    for _ in range(12):
        assert await modest.call(b"large") == REPLY
    assert site.started.count(b"wait lar") <= limits.bytes // len(REPLY) + limits.requests
    greedy.deaf = False
    await until(lambda: len(greedy.replies) == 31)


async def test_a_dead_download_does_not_hold_up_its_successor(site, monkeypatch):
    monkeypatch.setattr(inbound, "UNREAD_TIMEOUT", 0.2)
    await site.start(PeerLimits(bytes=500_000))
    dead = await site.connect(GREEDY)
    dead.begin(b"wait large", times=5)
    await until(lambda: len(site.started) == 5)
    dead.deaf = True
    dead.channel._attempt.connection._silence_timeout = 1000
    site.opened.set()
    await site.connect(GREEDY)
    assert site.load.connections == 1


async def test_a_peer_is_forgotten_with_its_last_connection_and_handler(site):
    await site.start(PeerLimits())
    first, second = await site.connect(GREEDY), await site.connect(GREEDY)
    first.channel.close()
    await until(lambda: site.load == ServerLoad(connections=1, peers=1))
    async with trio.open_nursery() as calls:
        calls.start_soon(second.call, b"wait on")
        await until(lambda: site.started)
        calls.cancel_scope.cancel()
    second.channel.close()
    await until(lambda: site.load == ServerLoad(connections=0, peers=1))
    site.opened.set()
    await until(lambda: site.load == ServerLoad())


async def test_without_limits_a_peer_is_only_counted(site):
    await site.start(None)
    (await site.connect(GREEDY)).begin(b"wait", times=64)
    await until(lambda: len(site.started) == 64)
    assert site.load == ServerLoad(connections=1, peers=1)


@pytest.mark.parametrize("payload", [bytes(1 << 20), b"large"], ids=["uploads", "downloads"])
async def test_the_defaults_refuse_a_busy_host_nothing(nursery, payload):
    site = Site(nursery, "qh3")
    await site.start(PeerLimits())
    async with trio.open_nursery() as calls:
        for _ in range(5):
            channel = Channel(nursery, site.endpoint, engine=site.engine)
            for _ in range(64 if payload == b"large" else 16):
                calls.start_soon(lambda channel=channel: channel.call(payload, timeout=60))
    assert site.load == ServerLoad(connections=5, peers=1)
