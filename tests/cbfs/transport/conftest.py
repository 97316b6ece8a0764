"""Servers, channels and a faulty link, all on loopback and all gone when the test ends."""

import itertools
import socket
from dataclasses import dataclass, field, replace

import pytest
import trio

from cbfs.transport import engines
from cbfs.transport.certificate import Certificate
from cbfs.transport.client import Channel
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.server import bind, serve


async def echo(payload):
    return payload


@dataclass
class Server:
    endpoint: Endpoint
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    stopped: trio.Event = field(default_factory=trio.Event)

    async def stop(self):
        self.scope.cancel()
        await self.stopped.wait()


class Link:
    """Forwards datagrams between clients and `target`, except those that `drops(data, to_server)`."""

    def __init__(self, nursery, target, drops):
        self.target = target
        self.drops = drops
        self.largest = {True: 0, False: 0}
        self._nursery = nursery
        self._front = self._socket()
        self.endpoint = replace(target, port=self._front.getsockname()[1])
        nursery.start_soon(self._forward_requests)

    @staticmethod
    def _socket():
        sock = socket.socket(type=socket.SOCK_DGRAM)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sock.bind(("127.0.0.1", 0))
        return trio.socket.from_stdlib_socket(sock)

    def _passes(self, data, to_server):
        if self.drops(data, to_server):
            return False
        if data[0] < 0x80:
            self.largest[to_server] = max(self.largest[to_server], len(data))
        return True

    async def _forward_requests(self):
        backs = {}
        with self._front:
            while True:
                data, client = await self._front.recvfrom(65535)
                if client not in backs:
                    backs[client] = self._socket()
                    self._nursery.start_soon(self._forward_replies, backs[client], client)
                if self._passes(data, True):
                    await backs[client].sendto(data, (self.target.host, self.target.port))

    async def _forward_replies(self, back, client):
        with back:
            while True:
                data = await back.recv(65535)
                if self._passes(data, False):
                    await self._front.sendto(data, client)


class Network:
    def __init__(self, nursery, client_engine, server_engine):
        self.nursery = nursery
        self.client_engine = client_engine
        self.server_engine = server_engine
        self.certificate = Certificate.generate()

    async def server(self, handler=echo, *, host="127.0.0.1", port=0, certificate=None):
        certificate = certificate or self.certificate
        sock = bind(host, port)
        server = Server(Endpoint(host, sock.getsockname()[1], certificate.fingerprint))

        async def run(task_status):
            with server.scope:
                await serve(sock, certificate, handler, engine=self.server_engine, task_status=task_status)
            server.stopped.set()

        await self.nursery.start(run)
        return server

    def channel(self, peer, **options):
        return Channel(self.nursery, getattr(peer, "endpoint", peer), engine=self.client_engine, **options)

    def link(self, server, drops=lambda data, to_server: False):
        return Link(self.nursery, server.endpoint, drops)

    @staticmethod
    async def until(condition):
        with trio.fail_after(30):
            while not condition():
                await trio.sleep(0.005)


@pytest.fixture(params=itertools.product(engines.NAMES, repeat=2), ids="-to-".join)
async def network(request, nursery):
    """Each pairing of client and server engines."""
    return Network(nursery, *request.param)


@pytest.fixture
async def default_network(nursery):
    """The default engine alone, for behaviour that the driver decides."""
    return Network(nursery, "qh3", "qh3")
