"""A server's end of one connection: gathers each stream's request, and answers it in a task of its own.

The engines extend flow-control credit whether or not anyone keeps up, so they cannot hold a client back.
A request therefore claims its announced length from the budgets of its connection, its peer and the server, and
is refused as busy if any is short.
"""

import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import trio

from cbfs.errors import DecodeError
from cbfs.transport import frames
from cbfs.transport.budget import Budget
from cbfs.transport.connection import Connection
from cbfs.transport.engines import Engine, Quic
from cbfs.transport.frames import FrameParser, OversizedFrameError, Reset
from cbfs.transport.limits import CALLER, Peer, Peers, ServerLoad, source_of
from cbfs.transport.progress import with_queue_delay
from cbfs.transport.udp import Route, UdpSocket
from cbfs.transport.window import DOWNLOAD_DELAY

logger = logging.getLogger(__name__)

MAX_BYTES_PER_CONNECTION = 16 << 20
# The rough memory cost of a task, charged for even a tiny request. It also bounds handlers that outlive their streams.
MIN_CHARGE = 16 << 10
HANDSHAKE_TIMEOUT = 10.0
# A request that stops arriving must release the memory reserved for it.
STALL_TIMEOUT = 30.0
# A client that dies while downloading must not hold up its successor on the same host until the idle timeout.
UNREAD_TIMEOUT = 3.0

Handler = Callable[[bytes], Awaitable[bytes]]


@dataclass
class Service:
    """What the connections of one server share."""

    engine: Engine
    udp: UdpSocket
    handler: Handler
    nursery: trio.Nursery
    budget: Budget
    by_id: dict[bytes, "Inbound"] = field(default_factory=dict)
    peers: Peers = field(default_factory=lambda: Peers(None, ServerLoad()))


@dataclass
class _Request:
    parser: FrameParser = field(default_factory=FrameParser)
    charge: int = 0
    progressed: bool = True


class Inbound(Connection):
    _peer: Peer
    """Set once the connection is established."""

    def __init__(self, service: Service, quic: Quic, route: Route, first_id: bytes) -> None:
        super().__init__(service.engine, quic, service.udp, route, DOWNLOAD_DELAY)
        self._service = service
        self._budget = Budget(MAX_BYTES_PER_CONNECTION)
        self._arriving: dict[int, _Request] = {}
        self._running: dict[int, trio.CancelScope] = {}
        # The rest of a refused request may be on its way, and must not be taken for a new one.
        self._refused: set[int] = set()
        self._due = trio.current_time() + HANDSHAKE_TIMEOUT
        self._used_at = trio.current_time()
        self._unread = 0
        self._unread_due = math.inf
        self._ids: set[bytes] = set()
        self._add_id(first_id)
        self._add_id(quic.host_cid)

    def idle_since(self) -> float | None:
        return None if self._arriving or self._running or self._unread else self._used_at

    def receive(self, datagrams: list[bytes], route: Route) -> None:
        # A handshake may not change address, or one host could finish a handshake begun with another's spoofed address.
        pinned = not self.established and self._service.peers.limited
        if pinned and source_of(route.peer[0]) != source_of(self._route.peer[0]):
            return
        super().receive(datagrams, route)

    def _add_id(self, connection_id: bytes) -> None:
        self._ids.add(connection_id)
        self._service.by_id[connection_id] = self

    def _on_established(self) -> None:
        if peer := self._service.peers.join(self._route.peer[0], self):
            self._peer = peer
            self.established = True
        else:
            self.end("its address has too many connections")

    def _on_data(self, stream_id: int, data: bytes, last: bool) -> None:
        if stream_id % 4:
            self.end("it opened a one-way stream")
            return
        if not self.established:
            self.end("it sent a request before its handshake was complete")
            return
        if stream_id not in self._refused:
            refusal = self._gather(stream_id, data, last)
            if refusal is None:
                return
            self._refuse(stream_id, refusal)
        if last:
            self._refused.discard(stream_id)

    def _gather(self, stream_id: int, data: bytes, last: bool) -> Reset | None:
        request = self._arriving.get(stream_id)
        if request is None:
            if not self._arriving:
                self._due = trio.current_time() + STALL_TIMEOUT
            request = self._arriving[stream_id] = _Request()
        request.progressed = True
        try:
            request.parser.feed(data)
            if not request.charge and request.parser.length is not None:
                request.charge = self._claim(max(request.parser.length, MIN_CHARGE))
                if not request.charge:
                    return Reset.BUSY
            if last:
                payload = request.parser.finish()
                del self._arriving[stream_id]
                scope = self._running[stream_id] = trio.CancelScope()
                # The queue position is taken here, because trio starts tasks in no fixed order.
                turn = self._peer.take_turn()
                self._service.nursery.start_soon(self._answer, stream_id, payload, scope, request.charge, turn)
        except DecodeError as error:
            return Reset.OVERSIZED if isinstance(error, OversizedFrameError) else Reset.MALFORMED
        return None

    def _claim(self, charge: int) -> int:
        if charge <= self._budget.free and self._peer.has_room_for(charge) and self._service.budget.try_take(charge):
            self._budget.try_take(charge)
            self._peer.count(requests=charge)
            return charge
        return 0

    def _release(self, charge: int) -> None:
        self._budget.give_back(charge)
        self._service.budget.give_back(charge)
        self._peer.count(requests=-charge)
        self._used_at = trio.current_time()

    def _refuse(self, stream_id: int, code: Reset) -> None:
        self._forget(stream_id)
        self._refused.add(stream_id)
        if code == Reset.BUSY:
            self._service.peers.load.refused_requests += 1
        self._reset(stream_id, code)

    def _forget(self, stream_id: int) -> None:
        if request := self._arriving.pop(stream_id, None):
            self._release(request.charge)
        if scope := self._running.pop(stream_id, None):
            scope.cancel()

    async def _answer(
        self, stream_id: int, payload: bytes, scope: trio.CancelScope, charge: int, turn: trio.Event
    ) -> None:
        CALLER.set(self._peer.source)
        try:
            with scope:
                if not turn.is_set():
                    await turn.wait()
                reply = await self._service.handler(payload)
                frames.check_size(reply)
                if not scope.cancel_called and self._quic.can_send_stream_data(stream_id):
                    self.send_frame(stream_id, reply)
        except Exception:
            logger.exception("a request from %s failed", self._route.peer[0])
            self.abort(stream_id, Reset.FAILED)
        finally:
            self._running.pop(stream_id, None)
            self._release(charge)
            self._peer.end_turn(turn)
            self._service.peers.forget_if_gone(self._peer)

    def send_frame(self, stream_id: int, payload: bytes) -> None:
        if self._service.peers.limited and not self.ended:
            self._set_unread(self._unread + len(payload))
        super().send_frame(stream_id, payload)

    def _dispatch(self) -> None:
        if self._unread:
            self._set_unread(self._sender.held + self._quic.unacknowledged_bytes())
        super()._dispatch()

    def _on_acknowledged(self, count: int) -> None:
        if self._unread:
            self._postpone_unread_check()

    def _postpone_unread_check(self) -> None:
        self._unread_due = trio.current_time() + with_queue_delay(self._quic.round_trip(), UNREAD_TIMEOUT)

    def _set_unread(self, unread: int) -> None:
        if not unread:
            self._unread_due = math.inf
        elif not self._unread:
            self._postpone_unread_check()
        change, self._unread = unread - self._unread, unread
        self._peer.count(replies=change)

    def _on_reset(self, stream_id: int, code: int) -> None:
        if stream_id % 4:
            self.end("it opened a one-way stream")
            return
        self._forget(stream_id)
        if stream_id in self._refused:
            self._refused.remove(stream_id)
        else:
            # A stream counts against the client's limit until both of its directions have ended.
            self._reset(stream_id, Reset.CANCELLED)

    def _on_other(self, event: Any) -> None:
        kind = type(event)
        if kind is self._events.StopSendingReceived:
            self._sender.drop(event.stream_id)
            if scope := self._running.get(event.stream_id):
                scope.cancel()
        elif kind is self._events.ConnectionIdIssued:
            self._add_id(event.connection_id)
        elif kind is self._events.ConnectionIdRetired and event.connection_id in self._ids:
            self._ids.remove(event.connection_id)
            del self._service.by_id[event.connection_id]

    def _check_at(self) -> float:
        return min(self._due if self._arriving or not self.established else math.inf, self._unread_due)

    def _check(self, now: float) -> None:
        if not self.established:
            self.end("its handshake took too long")
            return
        if self._unread_due <= now:
            self._postpone_unread_check()
            if self._peer.is_over_half_full():
                self.end("it left its replies unread")
                return
        if self._due > now:
            return
        self._due = now + STALL_TIMEOUT
        for stream_id, request in list(self._arriving.items()):
            if not request.progressed:
                self._refuse(stream_id, Reset.BUSY)
            request.progressed = False

    def _on_end(self, reason: str) -> None:
        logger.debug("the connection from %s ended: %s", self._route.peer[0], reason)
        for stream_id in [*self._arriving, *self._running]:
            self._forget(stream_id)
        for connection_id in self._ids:
            self._service.by_id.pop(connection_id, None)
        if self.established:
            self._set_unread(0)
            self._service.peers.leave(self._peer, self)
