"""The in-memory transport. It stands in for a QUIC connection and for an HTTPS one, below their retries.

QUIC and TCP hide the loss of a packet, so what is lost here is a whole request or answer, with its connection.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import httpcore
import trio

import relay.daemon
from cbfs.chain.https import PinnedHttps
from cbfs.errors import UnavailableError
from cbfs.tasks import background_tasks
from cbfs.transport import frames
from cbfs.transport.certificate import Certificate
from cbfs.transport.client import Channel
from cbfs.transport.endpoint import Fingerprint
from cbfs.transport.outbound import ConnectionLostError
from tests.simulation.hosts import Process, current_process

FINGERPRINT = Fingerprint(bytes(Fingerprint.SIZE))
LEDGER_PORT = 1
_DELAY = 0.002
_CHUNK_SIZE = 4096
_LONGEST_LATENESS = 40
_LOOK_AGAIN = 0.5
_HEADERS_SIZE = 600
_TCP_PATIENCE = 900


class Broken(Exception):
    """The connection has ended."""


class Silent(Broken):
    """Nothing came back for too long."""


@dataclass
class _Server:
    port: int
    process: Process
    handler: Callable
    handlers: trio.Nursery
    is_open: bool = True

    def start_soon(self, function, *arguments):
        if self.is_open:
            self.process.start_soon(function, *arguments, nursery=self.handlers)


class Network:
    def __init__(self, nursery, chance):
        self.cuts = defaultdict(int)
        """By pair of hosts."""
        self.trace = hashlib.blake2b(digest_size=16)
        self.messages = 0
        self._nursery = nursery
        self._chance = chance
        self._servers = {}
        self._busy_until = defaultdict(float)

    @asynccontextmanager
    async def listening(self, port, handler):
        async with background_tasks() as handlers:
            server = self._servers[port] = _Server(port, current_process(), handler, handlers)
            try:
                yield
            finally:
                server.is_open = False

    def _is_reachable(self, client, process):
        is_cut = self.cuts[frozenset((client.host, process.host))]
        return client.is_alive and process.host.is_on and not is_cut and not (process.pauses and process.is_alive)

    async def _wait_for_path(self, client, server, patience):
        for _ in range(math.ceil(patience / _LOOK_AGAIN)):
            if self._is_reachable(client, server.process):
                if not (server.is_open and server.process.is_alive):
                    raise Broken
                return
            await trio.sleep(_LOOK_AGAIN)
        raise Silent

    async def connect(self, port, patience):
        await trio.sleep(4 * _DELAY)
        if port not in self._servers:
            raise Broken
        await self._wait_for_path(current_process(), self._servers[port], patience)
        return self._servers[port]

    def _happens(self, kind, *hosts):
        return self._chance.random() < max(getattr(host, kind) for host in hosts)

    async def _carry(self, client, server, size, is_request, patience, on_progress):
        """Each host's line is shared by all that it sends, and by all that it receives."""
        hosts = (client.host, server.process.host) if is_request else (server.process.host, client.host)
        while True:
            await self._wait_for_path(client, server, patience)
            part = min(size, _CHUNK_SIZE) if any(host.rate < math.inf for host in hosts) else size
            arrival = trio.current_time()
            for host, direction in zip(hosts, ("up", "down"), strict=True):
                arrival = max(arrival, self._busy_until[host, direction]) + part / host.rate
                self._busy_until[host, direction] = arrival if host.rate < math.inf else 0
            size -= part
            await trio.sleep_until(arrival + (0 if size else _DELAY * (1 + self._chance.random())))
            on_progress(part)
            if not size:
                break
        if self._happens("loss", *hosts):
            await trio.sleep(self._chance.choice([0, patience]))
            raise Broken

    async def _deliver_later(self, server, request):
        await trio.sleep(self._chance.uniform(0, _LONGEST_LATENESS))
        server = self._servers[server.port]
        server.start_soon(self._handle_unheard, server, request)

    async def _handle_unheard(self, server, request):
        with trio.move_on_after(_LONGEST_LATENESS):
            await server.handler(request)

    async def exchange(self, server, request, size, patience, report=lambda **_: None):
        """`request` is whatever the server's handler takes, and that returns its answer and the answer's bytes."""
        client = current_process()
        hosts = client.host, server.process.host
        await self._carry(client, server, size, True, patience, lambda count: report(sent=count))
        self.messages += 1
        if (is_late := self._happens("lateness", *hosts)) or self._happens("repetition", *hosts):
            self._nursery.start_soon(self._deliver_later, server, request)
        if is_late:
            await trio.sleep(patience)
            raise Silent
        answer, data = await self._handle(client, server, request, patience)
        self.trace.update(f"{trio.current_time()} {client.name} {server.process.name}".encode() + data)
        await self._carry(client, server, len(data), False, patience, lambda count: report(received=count))
        return answer

    async def _handle(self, client, server, request, patience):
        """The handler is cancelled if its caller gives up, unless the caller's word cannot reach it."""
        scope, done, outcome = trio.CancelScope(), trio.Event(), []

        async def handle():
            try:
                with scope:
                    outcome.append(await server.handler(request))
            finally:
                done.set()

        server.start_soon(handle)
        try:
            while not done.is_set():
                with trio.move_on_after(_LOOK_AGAIN):
                    await done.wait()
                await self._wait_for_path(client, server, patience)
        finally:
            if self._is_reachable(client, server.process):
                scope.cancel()
        if not outcome:
            raise Broken
        return outcome[0]


class _Connection:
    """What a Channel takes for an Outbound."""

    def __init__(self, network, server, patience, progress):
        self.ended = self.went_silent = False
        self._progress = progress
        self._network, self._server, self._patience = network, server, patience
        self._calls = {}

    async def run_timers(self):
        pass

    listen = handshake = run_timers

    def end(self, _reason):
        self.ended = True
        for scope in self._calls:
            scope.cancel()

    async def call(self, payload):
        with trio.CancelScope() as scope:
            self._calls[scope] = None
            try:
                if not self.ended:
                    return await self._network.exchange(
                        self._server, payload, len(payload), self._patience, self._progress.report
                    )
            except Broken as broken:
                self.went_silent = isinstance(broken, Silent)
                self.end("it broke")
            finally:
                del self._calls[scope]
        raise ConnectionLostError("the connection was lost")


class _HttpPool:
    """What PinnedHttps takes for httpcore's pool."""

    def __init__(self, network):
        self._network = network

    @asynccontextmanager
    async def stream(self, method, url, *, headers, content, extensions):
        timeouts = extensions["timeout"]
        try:
            server = await self._network.connect(LEDGER_PORT, timeouts["connect"])
        except Broken as broken:
            raise (httpcore.ConnectTimeout if isinstance(broken, Silent) else httpcore.ConnectError)() from None
        body = content if isinstance(content, bytes) else b"".join([chunk async for chunk in content])
        request = method, unquote(urlsplit(url).path), headers, body, current_process().host
        try:
            response = await self._network.exchange(server, request, _HEADERS_SIZE + len(body), _TCP_PATIENCE)
        except Broken as broken:
            raise (httpcore.ReadTimeout if isinstance(broken, Silent) else httpcore.ReadError)() from None
        yield response


def asgi_handler(application, addresses):
    async def handle(request):
        method, path, headers, body, host = request
        sent, scope = [], {"type": "http", "http_version": "1.1", "method": method, "path": path, "query_string": b""}
        scope["headers"] = [(name.lower().encode(), value.encode()) for name, value in headers]
        scope["client"] = addresses(host), 1

        async def receive():
            return {"type": "http.request", "body": body}

        async def send(message):
            sent.append(message)

        await application(scope, receive, send)
        content = b"".join(message["body"] for message in sent[1:])
        return httpcore.Response(sent[0]["status"], headers=sent[0]["headers"], content=content), content

    return handle


def install(network, wrap_handler):
    async def open_connection(channel):
        try:
            server = await network.connect(channel.endpoint.port, _TCP_PATIENCE)
        except Broken:
            raise UnavailableError(f"cannot reach {channel.endpoint.address}: Connection refused") from None
        return _Connection(network, server, channel._silence_timeout, channel.progress)

    async def serve(udp, _certificate, handler, *, task_status, **_):
        answer = wrap_handler(handler)

        async def handle(frame):
            frames.check_size(reply := await answer(frame))
            return reply, reply

        async with network.listening(udp.getsockname()[1], handle):
            task_status.started()
            await trio.sleep_forever()

    Channel._open, relay.daemon.serve = open_connection, serve
    PinnedHttps._pool = lambda *_: _HttpPool(network)
    Certificate.load_or_create = lambda _: SimpleNamespace(fingerprint=FINGERPRINT)
