"""Drives one QUIC state machine: datagrams and timers in, datagrams and stream events out.

A task that gives the engine work also transmits the result at once, so sending needs no trip through the scheduler. Any
internal error ends only this connection.
"""

import logging
import math
from abc import ABC, abstractmethod
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import Any

import trio

from cbfs.transport import frames
from cbfs.transport.engines import Closure, Engine, Quic
from cbfs.transport.sender import Sender
from cbfs.transport.udp import Route, UdpSocket

logger = logging.getLogger(__name__)


class Connection(ABC):
    def __init__(self, engine: Engine, quic: Quic, udp: UdpSocket, route: Route, queue_delay: float) -> None:
        self.established = False
        self.ended = False
        self._events = engine.events
        self._quic = quic
        self._sender = Sender(quic, quic.datagram_size(), queue_delay)
        self._udp = udp
        self._route = route
        self._timer = trio.CancelScope()

    @abstractmethod
    def _on_established(self) -> None: ...

    @abstractmethod
    def _on_data(self, stream_id: int, data: bytes, last: bool) -> None: ...

    @abstractmethod
    def _on_acknowledged(self, count: int) -> None: ...

    @abstractmethod
    def _on_reset(self, stream_id: int, code: int) -> None: ...

    @abstractmethod
    def _on_other(self, event: Any) -> None: ...

    @abstractmethod
    def _on_end(self, reason: str) -> None: ...

    @abstractmethod
    def _check_at(self) -> float:
        """When `_check` is next due."""

    @abstractmethod
    def _check(self, now: float) -> None: ...

    def receive(self, datagrams: list[bytes], route: Route) -> None:
        if self.ended:
            return
        try:
            now = trio.current_time()
            self._quic.receive_many_datagrams(datagrams, route.peer, now)
            if self.established and self._sender.note_losses():
                # Until it is sent again, lost data would be counted as acknowledged.
                self._send(self._quic.datagrams_to_send(now))
            if count := self._sender.count_acknowledged(now):
                self._on_acknowledged(count)
            self._dispatch()
            self._transmit()
        except Exception as error:
            self._fail(error)

    def send_frame(self, stream_id: int, payload: bytes) -> None:
        frames.check_size(payload)
        if self.ended:
            return
        try:
            self._sender.add(stream_id, payload)
            self._transmit()
        except Exception as error:
            self._fail(error)

    def abort(self, stream_id: int, code: frames.Reset) -> None:
        if self.ended:
            return
        try:
            self._reset(stream_id, code)
            self._transmit()
        except Exception as error:
            self._fail(error)

    def _reset(self, stream_id: int, code: int) -> None:
        self._sender.drop(stream_id)
        self._quic.abort_stream(stream_id, code)

    def end(self, reason: str) -> None:
        """Closes with no draining period. A peer that misses the one close packet is reset later, or times out."""
        if self.ended:
            return
        self.ended = True
        self._timer.cancel()
        # The engine or the socket may be the very thing that failed.
        with suppress(Exception):
            self._quic.close()
            self._send(self._quic.datagrams_to_send(trio.current_time()))
        self._on_end(reason)

    async def run_timers(self) -> None:
        """Runs the timers until the connection ends, and ends it if cancelled."""
        try:
            while not self.ended:
                self._tick()
                with self._timer:
                    await trio.sleep_forever()
                self._timer = trio.CancelScope()
        finally:
            self.end("it was shut down")

    def _tick(self) -> None:
        try:
            now = trio.current_time()
            due = self._quic.get_timer()
            if due is not None and due <= now:
                self._quic.handle_timer(now)
                self._dispatch()
            if not self.ended and self._check_at() <= now:
                self._check(now)
            self._transmit()
        except Exception as error:
            self._fail(error)

    def _dispatch(self) -> None:
        events = self._events
        while not self.ended and (event := self._quic.next_event()) is not None:
            kind = type(event)
            if kind is events.StreamDataReceived:
                self._on_data(event.stream_id, event.data, event.end_stream)
            elif kind is events.StreamReset:
                self._on_reset(event.stream_id, event.error_code)
            elif kind is events.HandshakeCompleted:
                self._on_established()
            else:
                self._on_other(event)
        if not self.ended and (closure := self._quic.closure()):
            self._on_closure(closure)

    def _on_closure(self, closure: Closure) -> None:
        self.end(closure.reason_phrase or f"it was closed with code {closure.error_code}")

    def _transmit(self) -> None:
        if self.ended:
            return
        now = trio.current_time()
        self._sender.fill(now)
        self._send(self._quic.datagrams_to_send(now))
        # The deadline only moves earlier: an occasional early wake-up is cheaper than rescheduling on every send.
        due = min(self._quic.get_timer() or math.inf, self._check_at())
        if due < self._timer.deadline:
            self._timer.deadline = due

    def _send(self, outgoing: list[tuple[bytes, Any]]) -> None:
        for peer, group in groupby(outgoing, itemgetter(1)):
            route = self._route if peer[:2] == self._route.peer[:2] else self._route._replace(peer=peer)
            self._udp.send([datagram for datagram, _ in group], route)

    def _fail(self, error: Exception) -> None:
        # Events from before a peer's close are handled after it, and the engine then refuses any answer to them.
        if not isinstance(error, OSError) and not self._quic.closure():
            logger.warning("dropping the connection with %s", self._route.peer[0], exc_info=error)
        self.end(str(error))
