"""The connection to one relay: its channel, its handshake, and its recent health and latency."""

import math
from collections.abc import Awaitable, Callable

import trio

from cbfs.chain.records import RelayProfile
from cbfs.clock import Clock
from cbfs.codec import decode, encode
from cbfs.crypto.signing import is_signed_by
from cbfs.errors import AuthError, DecodeError, UnavailableError
from cbfs.ids import Nonce
from cbfs.relays.protocol import (
    ERRORS,
    HANDSHAKE_WINDOW_MS,
    Handshake,
    Operation,
    Request,
    Response,
    Status,
    handshake_hash,
)
from cbfs.transport.client import Channel
from cbfs.transport.progress import Progress

LATENCY_SLACK = 0.05
FAR_FACTOR = 3
STALL_TIMEOUT = 60.0
"""How long a call waits while nothing moves to or from its relay."""
_CONNECT_TIMEOUT = 6.0
_PROBE_TIMEOUT = 2.0
_MIN_PROBE_INTERVAL = 0.5
_LAG_SECONDS = 10.0
_LATE_ANSWERS_TO_LAG = 3
_MAX_REASON = 300


class RelayConnection:
    def __init__(
        self, nursery: trio.Nursery, profile: RelayProfile, clock: Clock, whole: Progress | None = None
    ) -> None:
        self.profile = profile
        self.silent = False
        """True if the last call got no answer. Until a ping succeeds, calls fail at once instead of each timing out."""
        self.backlog = 0
        """The total size of objects that reached their write quorum while this relay's shard is still in flight.
        """
        self.round_trip = math.inf
        """The shortest response time so far, in seconds."""
        self.connecting_since = math.inf
        self._late_answers = 0
        self._late_at = -math.inf
        self._clock = clock
        self._channel = Channel(nursery, profile.endpoint, greet=self._handshake, whole=whole)
        self.progress = self._channel.progress
        self._probing = trio.Lock()
        self._probed_at = -math.inf
        self._lagged_at = -math.inf

    def __str__(self) -> str:
        return f"relay {self.profile.endpoint.address}"

    def close(self) -> None:
        self._channel.close()

    @property
    def is_deprioritised(self) -> bool:
        """Whether this relay has lately been unresponsive or slow, so that others should be asked first."""
        return self.silent or self.is_lagging or trio.current_time() < self._lagged_at + _LAG_SECONDS

    @property
    def is_lagging(self) -> bool:
        return self._late_answers >= _LATE_ANSWERS_TO_LAG and trio.current_time() < self._late_at + _LAG_SECONDS

    def is_farther_than(self, round_trip: float) -> bool:
        """Compares latencies. For a relay that has not answered yet, the time spent connecting is a lower bound."""
        latency = self.round_trip if self.round_trip < math.inf else trio.current_time() - self.connecting_since
        return latency > LATENCY_SLACK + FAR_FACTOR * round_trip

    def record_write(self, sent_at: float, *, is_late: bool) -> None:
        """Records whether a write was slower than on other relays. Writes delayed by a single stall count as one."""
        if not is_late:
            self._late_answers = 0
        elif sent_at >= self._late_at:
            self._late_answers, self._late_at = self._late_answers + 1, trio.current_time()

    def record_slow_read(self) -> None:
        """Records that this relay was so slow that a read went to another one."""
        self._lagged_at = trio.current_time()

    async def call(self, request: Request, body: object = None) -> bytes:
        if self.silent and not await self.answers():
            raise UnavailableError(f"{self} does not answer")
        return await self._exchange(request, STALL_TIMEOUT, body)

    async def answers(self) -> bool:
        """Pings the relay, and returns whether it answered. Concurrent callers share one ping."""
        async with self._probing:
            if trio.current_time() > self._probed_at + _MIN_PROBE_INTERVAL:
                try:
                    await self._exchange(Request(Nonce.random(), Operation.PING), _PROBE_TIMEOUT)
                except (UnavailableError, AuthError, DecodeError):
                    self.silent = True
                self._probed_at = trio.current_time()
        return not self.silent

    async def _exchange(self, request: Request, stall_timeout: float, body: object = None) -> bytes:
        frame, started = encode(request) if body is None else request.encode_with(body), trio.current_time()
        self.connecting_since = min(self.connecting_since, started)
        try:
            reply = await self._channel.call(frame, stall_timeout=stall_timeout, connect_timeout=_CONNECT_TIMEOUT)
        except UnavailableError:
            self.silent = True
            raise
        self.silent, self.round_trip = False, min(self.round_trip, trio.current_time() - started)
        return self._payload(request, reply)

    def _payload(self, request: Request, reply: bytes) -> bytes:
        response = decode(Response, reply)
        if response.request_id != request.request_id:
            raise DecodeError(f"{self} answered another request")
        if response.status is not Status.OK:
            reason = response.payload[:_MAX_REASON].decode(errors="replace")
            raise ERRORS[response.status](f"{self}: {''.join(filter(str.isprintable, reason))}")
        return response.payload

    async def _handshake(self, call: Callable[[bytes], Awaitable[bytes]]) -> None:
        nonce, started = Nonce.random(), trio.current_time()
        request = Request(Nonce.random(), Operation.RELAY_HANDSHAKE, payload=nonce)
        answer = decode(Handshake, self._payload(request, await call(encode(request))))
        self.round_trip = min(self.round_trip, trio.current_time() - started)
        message = handshake_hash(self.profile.node_id, nonce, answer.timestamp_ms)
        if not is_signed_by(self.profile.identity_key, message, answer.signature):
            raise AuthError(f"{self} does not hold the identity key that the ledger lists")
        if abs(answer.timestamp_ms - self._clock()) > HANDSHAKE_WINDOW_MS:
            raise AuthError(f"the clock of {self} is more than 30 s from this machine's")
