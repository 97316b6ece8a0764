"""A client's end of one connection: certificate pinning, the calls in flight, and detecting a dead server.

While calls wait and the server says nothing, it is pinged. A live one acknowledges, however slow its
handler; a restarted one answers with a stateless reset; a closed port answers through ICMP. Only when
nothing at all comes back does a timer decide.
"""

import hmac
import math
from dataclasses import dataclass, field
from typing import Any

import trio

from cbfs.errors import AuthError, CbfsError, DecodeError, InvalidError, UnavailableError
from cbfs.retry import Backoff
from cbfs.transport import packets
from cbfs.transport.connection import Connection
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.transport.engines import Closure, Engine
from cbfs.transport.frames import FrameParser, Reset
from cbfs.transport.path import Path
from cbfs.transport.progress import Progress, with_queue_delay
from cbfs.transport.window import UPLOAD_DELAY

PING_INTERVAL = 0.5
CALL_BACKOFF = Backoff(0.01, 0.5)
_TLS_ALERTS = range(0x100, 0x200)


class ConnectionLostError(UnavailableError):
    """The connection ended during a call. A retry on a new connection may succeed."""


@dataclass
class _Call:
    parser: FrameParser = field(default_factory=FrameParser)
    done: trio.Event = field(default_factory=trio.Event)
    outcome: bytes | CbfsError | None = None
    """The reply or the failure. None, once done, means that the server was busy."""


class Outbound(Connection):
    def __init__(
        self, engine: Engine, endpoint: Endpoint, path: Path, silence_timeout: float, progress: Progress
    ) -> None:
        super().__init__(engine, engine.client(path.datagram_size), path.udp, path.route, UPLOAD_DELAY)
        self.went_silent = False
        self._endpoint = endpoint
        self._silence_timeout = silence_timeout
        self._progress = progress
        self._unreported = 0
        self._padding = path.datagram_size
        self._failure: CbfsError | None = None
        self._reset_token: bytes | None = None
        self._calls: dict[int, _Call] = {}
        self._blocked = 0
        self._changed = trio.Event()
        self._ping_at = math.inf
        self._unanswered_pings = 0
        self._quic.connect(path.route.peer, trio.current_time())

    async def listen(self) -> None:
        """Reads the socket until the connection ends."""
        while not self.ended:
            try:
                await self._udp.wait()
            except trio.ClosedResourceError:
                return
            self._read()

    async def handshake(self) -> None:
        while not self.established and not self._failure:
            await self._changed.wait()
        if self._failure:
            raise self._failure

    async def call(self, payload: bytes) -> bytes:
        delays = CALL_BACKOFF.delays()
        while (outcome := await self._exchange(payload)) is None:
            await trio.sleep(next(delays))
        if isinstance(outcome, CbfsError):
            raise outcome
        return outcome

    async def _exchange(self, payload: bytes) -> bytes | CbfsError | None:
        if not self._calls and not self._blocked:
            self._ping_at = trio.current_time() + PING_INTERVAL
        while not self.ended and not self._quic.can_open_stream():
            await self._wait_for_streams()
        if self.ended:
            await trio.lowlevel.checkpoint()
            return self._lost()
        stream_id = self._quic.get_next_available_stream_id()
        call = self._calls[stream_id] = _Call()
        try:
            self.send_frame(stream_id, payload)
            await call.done.wait()
        finally:
            if self._calls.pop(stream_id, None):
                self.abort(stream_id, Reset.CANCELLED)
        return call.outcome

    async def _wait_for_streams(self) -> None:
        self._blocked += 1
        try:
            self._timer.deadline = min(self._timer.deadline, self._ping_at)
            await self._changed.wait()
        finally:
            self._blocked -= 1

    def _announce_change(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    def _read(self) -> None:
        try:
            arrivals = self._udp.receive()
        except OSError as error:
            self._fail(error)
            return
        for datagrams, _ in arrivals:
            if not self.established:
                # Late answers to the size probes would look like a demand to change version.
                datagrams = [datagram for datagram in datagrams if any(datagram[1:5])]
            self.receive(datagrams, self._route)
            # aioquic does not recognise a stateless reset.
            if datagrams and self._is_reset(datagrams[-1]):
                self.end("the server no longer knows it")
        if self._unreported:
            # Reported once per batch, because a report for each packet slows a fast link down.
            self._progress.report(received=self._unreported)
            self._unreported = 0
        if self._blocked and not self.ended and self._quic.can_open_stream():
            self._announce_change()

    def _is_reset(self, datagram: bytes) -> bool:
        if len(datagram) > packets.MAX_RESET_SIZE or self._reset_token is None:
            return False
        return hmac.compare_digest(datagram[-packets.TOKEN_SIZE :], self._reset_token)

    def _send(self, outgoing: list[tuple[bytes, Any]]) -> None:
        datagrams = [datagram for datagram, _ in outgoing]
        if self._padding:
            # The server takes its datagram size from whichever opening datagram reaches it first.
            datagrams = [datagram.ljust(self._padding, b"\0") for datagram in datagrams]
        self._udp.send(datagrams, self._route)

    def _on_established(self) -> None:
        self._padding = 0
        presented = Fingerprint.of(self._quic.peer_certificate_der())
        if presented != self._endpoint.fingerprint:
            self._failure = AuthError(
                f"{self._endpoint.address} presented the certificate {presented}, "
                f"not the expected {self._endpoint.fingerprint}"
            )
            self.end("its certificate is wrong")
            return
        self.established = True
        self._reset_token = self._quic.peer_reset_token()
        self._announce_change()

    def _on_closure(self, closure: Closure) -> None:
        if not self.established and closure.error_code in _TLS_ALERTS:
            self._failure = AuthError(
                f"{self._endpoint.address} failed the TLS handshake with alert "
                f"{closure.error_code - _TLS_ALERTS.start}: it lacks the pinned key, or is not a cbfs server"
            )
        super()._on_closure(closure)

    def _on_data(self, stream_id: int, data: bytes, last: bool) -> None:
        self._note_activity()
        if call := self._calls.get(stream_id):
            self._unreported += len(data)
            try:
                call.parser.feed(data)
                if last:
                    self._finish_call(stream_id, call.parser.finish())
            except DecodeError as error:
                self._finish_call(stream_id, DecodeError(f"bad reply from {self._endpoint.address}: {error}"))
                self._reset(stream_id, Reset.MALFORMED)

    def _on_acknowledged(self, count: int) -> None:
        self._note_activity()
        self._progress.report(sent=count)
        self._progress.round_trip = self._quic.round_trip()

    def _on_reset(self, stream_id: int, code: int) -> None:
        self._note_activity()
        if stream_id in self._calls:
            self._finish_call(stream_id, self._refusal(code))
            self._reset(stream_id, code)

    def _refusal(self, code: int) -> CbfsError | None:
        address = self._endpoint.address
        if code == Reset.BUSY:
            return None
        if code in (Reset.MALFORMED, Reset.OVERSIZED):
            return InvalidError(f"{address} refused the request as {Reset(code).name.lower()}")
        return UnavailableError(f"{address} failed to answer the request; its log has the cause")

    def _finish_call(self, stream_id: int, outcome: bytes | CbfsError | None) -> None:
        call = self._calls.pop(stream_id)
        call.outcome = outcome
        call.done.set()

    def _on_other(self, event: Any) -> None:
        if type(event) is self._events.PingAcknowledged:
            self._note_activity()

    def _note_activity(self) -> None:
        self._unanswered_pings = 0
        self._ping_at = trio.current_time() + PING_INTERVAL

    def _check_at(self) -> float:
        return self._ping_at if self._calls or self._blocked else math.inf

    def _check(self, now: float) -> None:
        # Counting pings, not seconds, keeps a pause of this process from being blamed on the server.
        if self._unanswered_pings * PING_INTERVAL >= with_queue_delay(self._quic.round_trip(), self._silence_timeout):
            self.went_silent = True
            self.end("the server went silent")
            return
        self._unanswered_pings += 1
        self._ping_at = now + PING_INTERVAL
        self._quic.send_ping(0)

    def _lost(self) -> ConnectionLostError:
        return ConnectionLostError(str(self._failure))

    def _on_end(self, reason: str) -> None:
        self._udp.close()
        message = f"lost the connection to {self._endpoint.address}: {reason}"
        self._failure = self._failure or ConnectionLostError(message)
        for stream_id in list(self._calls):
            self._finish_call(stream_id, self._lost())
        self._announce_change()
