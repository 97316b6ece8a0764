"""QUIC servers behind one slow line. Loopback delivers at once, so it all works on trio's virtual clock."""

import math
import socket
from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.server import bind, serve

_MTU, _HEADERS = 1500, 42
_ONE_WAY = 0.01


def _socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.setblocking(False)
    return sock


async def _arrivals(sock):
    """All that is waiting. Trio's own sockets would take a turn of the scheduler for each datagram."""
    await trio.lowlevel.wait_readable(sock)
    found = []
    with suppress(BlockingIOError):
        while True:
            found.append(sock.recvfrom(65535))
    return found


class Direction:
    """A router's queue, which holds `queue` seconds of packets and drops the rest."""

    def __init__(self, nursery, rate, queue):
        self.rate = rate
        self.offered = 0
        self.longest_wait = 0.0
        self._queue = queue
        self._free_at = 0.0
        self._waiting, leaving = trio.open_memory_channel(math.inf)
        nursery.start_soon(self._deliver, leaving)

    def fill(self, seconds):
        """With someone else's packets."""
        self._free_at = max(self._free_at, trio.current_time() + seconds)

    def send(self, sock, data, address):
        now, size = trio.current_time(), len(data) + _HEADERS
        if len(data) > _MTU - 28:
            return
        self.offered += size
        if (wait := max(0.0, self._free_at - now)) <= self._queue:
            self.longest_wait = max(self.longest_wait, wait)
            self._free_at = now + wait + size / self.rate
            self._waiting.send_nowait((self._free_at + _ONE_WAY, sock, data, address))

    async def _deliver(self, leaving):
        while True:
            try:
                due, sock, data, address = leaving.receive_nowait()
            except trio.WouldBlock:
                due, sock, data, address = await leaving.receive()
            await trio.sleep_until(due)
            sock.sendto(data, address)


class SlowLine:
    def __init__(self, nursery, megabits, queue):
        self.up, self.down = (Direction(nursery, megabits * 125_000, queue) for _ in range(2))
        self._nursery = nursery
        self._certificate = Certificate.generate()

    async def serve(self, handler):
        """Returns the endpoint by which the server is reached over the line."""
        sock, front = bind("127.0.0.1", 0), _socket()
        endpoint = Endpoint(*sock.getsockname(), self._certificate.fingerprint)
        await self._nursery.start(serve, sock, self._certificate, handler)
        self._nursery.start_soon(self._forward_requests, front, (endpoint.host, endpoint.port))
        return replace(endpoint, port=front.getsockname()[1])

    async def _forward_requests(self, front, server):
        backs = {}
        with front:
            while True:
                for data, client in await _arrivals(front):
                    if client not in backs:
                        backs[client] = _socket()
                        self._nursery.start_soon(self._forward_replies, backs[client], front, client)
                    self.up.send(backs[client], data, server)

    async def _forward_replies(self, back, front, client):
        with back:
            while True:
                for data, _ in await _arrivals(back):
                    self.down.send(front, data, client)
