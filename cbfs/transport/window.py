"""A delay-based congestion window: the bytes that a connection delivers in 1.5 round trips plus a short delay.

The engines slow down only when packets are lost, which is after they have filled the router's queue, and then
everything else on the link waits behind them. This window shrinks as soon as round trips lengthen.

Each connection's window follows its own delivery rate, so the windows of any number of connections, in any number of
processes, add up to the link's rate times the same delay. A peer that stops answering holds only its own share.

Other programs fill the queue whatever this window does. So every few seconds, a connection that sees a queue drains it
by keeping one packet in flight, like BBR's ProbeRTT, and takes the remaining round-trip time as the path's minimum.
When another program keeps the queue full, only losses then slow this connection down. All connections drain at the same
wall-clock times, or each would mistake the others' queue for another program's.
"""

import math

UPLOAD_DELAY = 0.07
"""The queueing delay, in seconds, that a client's requests may cause."""
DOWNLOAD_DELAY = 0.2
"""The same for a server's replies. It is the longer one, so that uploads yield to reads."""

_FIRST_PACKETS = 2
_MAX_SIZE = 16 << 20
# An engine's own loss response works only for larger windows. For these small ones, a loss means that the queue must be
# kept shorter, unless a long round shows that the router has a deep buffer.
_FEW_PACKETS, _SHORT_ROUND = 32, 0.15
_MIN_GAIN, _GAIN_PER_SECOND = 0.1, 0.02
_HEADER_SHARE = 0.05

_DRAIN_INTERVAL = 8.0
_ROUNDS_TO_DRAIN = 1.5
_MIN_ROUND_TO_DRAIN = 0.07
"""A round shorter than this has no queue worth draining."""
# A drain takes about three rounds. With long rounds, it is worth that only if they are well over the target.
_LONG_ROUND, _LONG_ROUND_OVERSHOOT = 0.25, 1.25
# A window that is not limited by delay drains less often, and only to learn whether competing traffic has ended.
_INTERVALS_WITHOUT_DELAY, _FIRST_ROUNDS = 4, 20


class Window:
    """Computes the window, with no I/O. A round lasts until all that was in flight at its start is acknowledged.

    Times are in seconds since the epoch.
    """

    def __init__(self, packet_size: int, delay: float) -> None:
        self._size = _FIRST_PACKETS * packet_size
        self._packet_size = packet_size
        self._delay = delay
        self._gain = 1.0
        """The fraction of the allowed queue that it aims for. Losses lower it."""
        self._lost_in_round = False
        self._min_round_trip = math.inf
        self._round_began = 0.0
        self._round_bytes = 0
        self._round_left = 0.0
        self._last_round = 0.0
        self._rounds = 0
        self._interval = 0
        self._drained_at: float | None = None
        """During a drain, the time at which the queue should be empty."""

    @property
    def size(self) -> int:
        return self._size if self._drained_at is None else self._packet_size

    def on_sent(self, in_flight: int, now: float) -> None:
        if self._round_left <= 0:
            # The acknowledged count is low by the headers still in flight, so allow some slack. A whole packet of slack
            # would let an earlier burst end the round, in much less than a round trip.
            slack = min(in_flight * _HEADER_SHARE, self._packet_size / 2)
            self._round_began, self._round_bytes, self._round_left = now, in_flight, in_flight - slack

    def on_acknowledged(self, count: int, now: float) -> None:
        if (interval := int(now / _DRAIN_INTERVAL)) != self._interval:
            self._interval = interval
            self._begin_drain(now)
        if self._round_left > 0:
            self._round_left -= count
            if self._round_left <= 0:
                self._end_round(max(now - self._round_began, 1e-6))

    def on_loss(self) -> None:
        is_small = self._size <= _FEW_PACKETS * self._packet_size
        if is_small and self._last_round < _SHORT_ROUND and not self._lost_in_round:
            self._gain = max(_MIN_GAIN, self._gain / 2)
            self._size = max(self._packet_size, self._size * 2 // 3)
        self._lost_in_round = True

    def _target_round_trip(self) -> float:
        return self._min_round_trip + self._gain * (self._min_round_trip / 2 + self._delay)

    def _begin_drain(self, now: float) -> None:
        drained_at = self._interval * _DRAIN_INTERVAL + _ROUNDS_TO_DRAIN * self._last_round
        if self._last_round < _LONG_ROUND:
            is_delay_limited = self._last_round > (self._min_round_trip + self._target_round_trip()) / 2
        else:
            is_delay_limited = self._last_round > _LONG_ROUND_OVERSHOOT * self._target_round_trip()
        is_due = is_delay_limited or (self._rounds > _FIRST_ROUNDS and self._interval % _INTERVALS_WITHOUT_DELAY == 0)
        # A connection that was idle when the others drained must not do so alone.
        if is_due and self._last_round > _MIN_ROUND_TO_DRAIN and now < drained_at:
            self._drained_at, self._min_round_trip = drained_at, self._last_round

    def _end_round(self, seconds: float) -> None:
        if self._lost_in_round:
            # This round's length measures loss recovery, not the queue.
            self._lost_in_round = False
            return
        self._gain = min(1.0, self._gain + seconds * _GAIN_PER_SECOND)
        self._rounds += 1
        self._last_round, self._min_round_trip = seconds, min(self._min_round_trip, seconds)
        if self._drained_at is not None:
            if self._round_began >= self._drained_at:
                self._drained_at = None
            return
        target = self._target_round_trip()
        wanted = self._round_bytes / seconds * target
        # This favours the smaller windows, so connections that share a link come to equal shares.
        wanted += self._gain * math.sqrt(wanted * self._packet_size)
        if wanted > self._size:
            self._size = int(max(self._size, min(wanted, 2 * self._round_bytes + self._packet_size, _MAX_SIZE)))
        elif seconds > target:
            self._size = int(max(self._packet_size, (self._size + wanted) / 2))
