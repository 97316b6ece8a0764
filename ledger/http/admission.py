"""How many connections a ledger server holds, and how much of their bodies, so that no client can use it up."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from ipaddress import ip_address

import trio
from starlette.requests import Request

from cbfs.chain.https import time_allowed
from cbfs.errors import CapacityError, UnavailableError
from cbfs.transport.limits import Source, source_of

MAX_CONNECTIONS = 2048
MAX_CONNECTIONS_PER_PEER = 256
MAX_BUFFERED_BYTES = 128 * 2**20
_ALWAYS_BUFFERED = 64 * 1024
"""Of each body, so that heartbeats and small commits pass while large bodies hold all the rest."""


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


class Bodies:
    def __init__(self) -> None:
        self._buffered = 0

    @asynccontextmanager
    async def read(self, request: Request, limit: int) -> AsyncIterator[bytes]:
        """A body counts until its request has been answered. One that trickles in is given up on."""
        too_large = f"the request's body is larger than {limit} bytes"
        if int(request.headers.get("Content-Length", 0)) > limit:
            raise CapacityError(too_large)
        body, counted, start = bytearray(), 0, trio.current_time()
        try:
            with trio.move_on_at(start + time_allowed(0)) as patience:
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > limit:
                        raise CapacityError(too_large)
                    growth = max(0, len(body) - _ALWAYS_BUFFERED) - counted
                    if self._buffered + growth > MAX_BUFFERED_BYTES:
                        raise UnavailableError("the ledger's server is busy with other large requests")
                    self._buffered += growth
                    counted += growth
                    patience.deadline = start + time_allowed(len(body))
            if patience.cancelled_caught:
                raise UnavailableError("the request's body came too slowly")
            whole = bytes(body)
            body.clear()
            yield whole
        finally:
            self._buffered -= counted
