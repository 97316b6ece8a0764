"""Limits on what one source address may use of a server, so that it cannot starve the others.

A connection counts only once its handshake is complete, which nobody can do from a forged address.

A reply's size is unknown until its handler returns, so the `bytes` limit is enforced by starting no handler while a
peer's replies exceed it. Running handlers still add their replies, and a quarter of `bytes` is always available to
requests. So a peer holds at most `1.25 * bytes`, plus `requests` frames.
"""

import ipaddress
import sys
from collections import OrderedDict
from contextvars import ContextVar
from dataclasses import astuple, dataclass
from typing import Protocol

import trio

from cbfs.errors import InvalidError
from cbfs.immutable import immutable

Source = ipaddress.IPv4Address | ipaddress.IPv6Network
CALLER: ContextVar[Source | None] = ContextVar("caller", default=None)
"""The sender of the request that this task is handling. The handshake has shown that the address is not forged."""


@immutable
class PeerLimits:
    connections: int = 64
    """Beyond this, the connection that has been idle longest is closed, or the new one if none is idle."""
    requests: int = 32
    """Handlers that run at once. The rest wait in order."""
    bytes: int = 48 << 20
    """Buffered requests and unacknowledged replies."""

    def __post_init__(self) -> None:
        if min(astuple(self)) < 1:
            raise InvalidError(f"each limit per peer must be at least 1: {self}")


_UNLIMITED = PeerLimits(sys.maxsize, sys.maxsize, sys.maxsize)


@dataclass(slots=True)
class ServerLoad:
    """Counters that the server keeps up to date for its metrics. The last three only grow."""

    connections: int = 0
    peers: int = 0
    refused_connections: int = 0
    evicted_connections: int = 0
    refused_requests: int = 0


def source_of(host: str) -> Source:
    """Returns the peer that an address belongs to. An IPv6 /64 is one peer, because one machine commonly has a /64."""
    address = ipaddress.ip_address(host)
    if isinstance(address, ipaddress.IPv4Address):
        return address
    return address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False)


class PeerConnection(Protocol):
    """What a peer needs of its connections."""

    def idle_since(self) -> float | None: ...
    def end(self, reason: str) -> None: ...


class Peer:
    """The combined resource use of all connections from one source address."""

    def __init__(self, source: Source, limits: PeerLimits) -> None:
        self.source = source
        self.connections: set[PeerConnection] = set()
        self._limits = limits
        self._request_bytes = 0
        self._reply_bytes = 0
        self._running = 0
        self._waiting: OrderedDict[trio.Event, None] = OrderedDict()

    def is_gone(self) -> bool:
        """Whether the peer can be dropped. Its handlers must have ended too, or reconnecting would bypass the limit."""
        return not (self.connections or self._running or self._waiting)

    def is_over_half_full(self) -> bool:
        return 2 * (self._request_bytes + self._reply_bytes) > self._limits.bytes

    def has_room_for(self, charge: int) -> bool:
        # A client that is busy downloading should have its next requests queued, and not told to back off.
        replies = min(self._reply_bytes, self._limits.bytes * 3 // 4)
        # A single request is accepted whatever its size, or it would be refused for ever.
        return not self._request_bytes or self._request_bytes + replies + charge <= self._limits.bytes

    def count(self, *, requests: int = 0, replies: int = 0) -> None:
        """Adjusts the counts of buffered bytes, up or down."""
        self._request_bytes += requests
        self._reply_bytes += replies
        self._grant()

    def take_turn(self) -> trio.Event:
        """Joins the queue. The event is set when the handler may run, and must be given to `end_turn`."""
        turn = trio.Event()
        self._waiting[turn] = None
        self._grant()
        return turn

    def end_turn(self, turn: trio.Event) -> None:
        if turn.is_set():
            self._running -= 1
            self._grant()
        else:
            del self._waiting[turn]

    def _grant(self) -> None:
        # Buffered requests alone never block a handler, since running it is what frees them.
        if self._reply_bytes and self._request_bytes + self._reply_bytes > self._limits.bytes:
            return
        while self._waiting and self._running < self._limits.requests:
            self._running += 1
            self._waiting.popitem(last=False)[0].set()


class Peers:
    """The peers of one server. Without limits they are only counted."""

    def __init__(self, limits: PeerLimits | None, load: ServerLoad) -> None:
        self.limited = limits is not None
        self.load = load
        self._limits = limits or _UNLIMITED
        self._by_source: dict[Source, Peer] = {}

    def join(self, host: str, connection: PeerConnection) -> Peer | None:
        """Registers a connection. Returns None if the peer is at its connection limit and none is idle."""
        source = source_of(host)
        if (peer := self._by_source.get(source)) and len(peer.connections) >= self._limits.connections:
            idle = {other: since for other in peer.connections if (since := other.idle_since()) is not None}
            if not idle:
                self.load.refused_connections += 1
                return None
            self.load.evicted_connections += 1
            min(idle, key=idle.__getitem__).end("its address needed the place for a newer connection")
        if source not in self._by_source:
            self._by_source[source] = Peer(source, self._limits)
            self.load.peers += 1
        peer = self._by_source[source]
        peer.connections.add(connection)
        self.load.connections += 1
        return peer

    def leave(self, peer: Peer, connection: PeerConnection) -> None:
        peer.connections.remove(connection)
        self.load.connections -= 1
        self.forget_if_gone(peer)

    def forget_if_gone(self, peer: Peer) -> None:
        if peer.is_gone():
            del self._by_source[peer.source]
            self.load.peers -= 1
