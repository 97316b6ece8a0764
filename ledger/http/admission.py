"""Limits connections, request rates and buffered bodies, so that no client can exhaust a server."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from ipaddress import ip_address
from weakref import WeakValueDictionary

import trio
from starlette.requests import Request

from cbfs.errors import CapacityError, UnavailableError
from cbfs.rate import RateLimiter
from cbfs.transport.limits import Source, source_of
from cbfs.transport.progress import Stall

MAX_CONNECTIONS = 2048
MAX_CONNECTIONS_PER_PEER = 256
MAX_BUFFERED_BYTES = 128 * 2**20
_ALWAYS_BUFFERED = 64 * 1024
"""Bytes of each body that are exempt from the total, so that heartbeats and small commits pass when it is used up."""

REQUESTS_PER_SECOND, REQUEST_BURST = 200, 2000
LOOPBACK_REQUESTS_PER_SECOND, LOOPBACK_REQUEST_BURST = 2000, 20_000
"""On loopback every client has one address."""

_MIN_WAIT = 0.001
_BODY_STALL_TIMEOUT = 15.0
"""Seconds allowed for each 16 KiB of a body. A request's signature stays valid for at least as long."""


class Connections:
    def __init__(self) -> None:
        self._held = Counter[Source]()

    @contextmanager
    def admit(self, host: str) -> Iterator[bool]:
        """On loopback every client has one address, so only the total counts."""
        source = source_of(host)
        has_its_share = self._held[source] >= MAX_CONNECTIONS_PER_PEER and not ip_address(host).is_loopback
        if has_its_share or self._held.total() >= MAX_CONNECTIONS:
            yield False
            return
        self._held[source] += 1
        try:
            yield True
        finally:
            self._held -= {source: 1}


class Rates:
    """Delays a peer that is over its rate instead of refusing it, so that a busy client does not fail.

    It has one request on each of its connections, so the wait is at most their number over the rate.
    """

    def __init__(self) -> None:
        self._remote = RateLimiter[Source](REQUESTS_PER_SECOND, REQUEST_BURST)
        self._loopback = RateLimiter[Source](LOOPBACK_REQUESTS_PER_SECOND, LOOPBACK_REQUEST_BURST)
        self._queues = WeakValueDictionary[Source, trio.Lock]()

    async def wait_for_turn(self, host: str) -> None:
        source = source_of(host)
        limiter = self._loopback if ip_address(host).is_loopback else self._remote
        if source not in self._queues and limiter.allow(source, trio.current_time()):
            return
        async with self._queues.setdefault(source, trio.Lock()):
            while not limiter.allow(source, trio.current_time()):
                await trio.sleep(max(_MIN_WAIT, limiter.seconds_until_allowed(source, trio.current_time())))


def _too_large(limit: int) -> CapacityError:
    return CapacityError(f"the request's body is larger than {limit} bytes")


def check_declared_size(request: Request, limit: int) -> None:
    if int(request.headers.get("Content-Length", 0)) > limit:
        raise _too_large(limit)


def may_be_large(request: Request) -> bool:
    return "Transfer-Encoding" in request.headers or int(request.headers.get("Content-Length", 0)) > _ALWAYS_BUFFERED


class Bodies:
    def __init__(self) -> None:
        self._buffered = 0

    @asynccontextmanager
    async def read(self, request: Request, limit: int) -> AsyncIterator[bytes]:
        """Reads a body, which counts towards the total until it is answered. One that stalls or trickles is refused."""
        check_declared_size(request, limit)
        body, counted, stall = bytearray(), 0, Stall(_BODY_STALL_TIMEOUT)
        try:
            with stall.scope:
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > limit:
                        raise _too_large(limit)
                    growth = max(0, len(body) - _ALWAYS_BUFFERED) - counted
                    if self._buffered + growth > MAX_BUFFERED_BYTES:
                        raise UnavailableError("the ledger's server is busy with other large requests")
                    self._buffered += growth
                    counted += growth
                    stall.advance(len(chunk))
            if stall.scope.cancelled_caught:
                raise UnavailableError("the request's body came too slowly")
            whole = bytes(body)
            body.clear()
            yield whole
        finally:
            self._buffered -= counted
