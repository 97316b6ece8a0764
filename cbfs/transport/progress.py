"""Measuring the progress of transfers, so that one times out only when it has stalled."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import trio

MIN_PROGRESS = 16 << 10
"""The bytes needed to restart a stall timeout, so that a peer cannot keep a call alive by trickling data."""
MIN_RATE = 2000
"""In bytes per second. A slower transfer counts as stalled, however busy the link is."""

_RATE_PERIOD = 10.0
_SAMPLE_INTERVAL = 0.25
# Other calls' bytes count as progress only up to this, or a peer could starve one call without it timing out.
_MAX_BYTES_AHEAD = 80 << 20
_ROUND_TRIPS_ALLOWED = 4
_MAX_ROUND_TRIP = 5.0


def with_queue_delay(round_trip: float, timeout: float) -> float:
    """Extends a timeout by the time that packets spend in the link's queues, which is not the peer's fault."""
    return timeout + _ROUND_TRIPS_ALLOWED * min(round_trip, _MAX_ROUND_TRIP)


class Meter:
    """Counts bytes, and knows their recent rate. Any thread may read `total`."""

    def __init__(self) -> None:
        self.total = 0
        self._samples: deque[tuple[float, int]] = deque(maxlen=int(_RATE_PERIOD / _SAMPLE_INTERVAL))

    def add(self, count: int, now: float) -> None:
        if not self._samples or now >= self._samples[-1][0] + _SAMPLE_INTERVAL:
            self._samples.append((now, self.total))
        self.total += count

    def rate(self) -> float:
        """Bytes per second, over the last ten seconds or since bytes began to move in them."""
        now = trio.current_time()
        for time, total in self._samples:
            if time >= now - _RATE_PERIOD:
                return (self.total - total) / max(now - time, _SAMPLE_INTERVAL)
        return 0.0


class Stall:
    """Cancels `scope` once `timeout` seconds have passed without progress."""

    def __init__(self, timeout: float) -> None:
        self.scope = trio.move_on_at(trio.current_time() + timeout)
        self._timeout = timeout
        self._uncounted = 0

    def advance(self, count: int) -> None:
        self._uncounted += count
        if self._uncounted >= MIN_PROGRESS:
            self.restart()

    def restart(self) -> None:
        self._uncounted = 0
        self.scope.deadline = trio.current_time() + self._timeout


class Progress:
    """The payload bytes that one channel has moved. They also count towards `whole`, which is all of a client's."""

    def __init__(self, whole: "Progress | None" = None) -> None:
        self.sent = Meter()
        """Bytes that the peer has acknowledged."""
        self.received = Meter()
        self.round_trip = 0.0
        """The recent round-trip time in seconds, including time in queues."""
        self.advanced_at = -math.inf
        """When it last made progress."""
        self._whole = whole
        self._stalls: dict[Stall, int] = {}
        self._announced = 0

    @property
    def moved(self) -> int:
        return self.sent.total + self.received.total

    def report(self, *, sent: int = 0, received: int = 0) -> None:
        now = trio.current_time()
        for progress in (self, self._whole) if self._whole else (self,):
            if sent:
                progress.sent.add(sent, now)
            if received:
                progress.received.add(received, now)
        # Moving every deadline for every packet would slow a fast link down.
        if now >= self.advanced_at + _SAMPLE_INTERVAL and (moved := self.moved) >= self._announced + MIN_PROGRESS:
            self._announced, self.advanced_at = moved, now
            for stall, moved_before in self._stalls.items():
                if moved - moved_before < _MAX_BYTES_AHEAD:
                    stall.restart()

    @contextmanager
    def watch(self, timeout: float) -> Iterator[trio.CancelScope]:
        """Cancels the block if the channel stalls. Calls share the channel, so bytes of any call count as progress."""
        stall = Stall(with_queue_delay(self.round_trip, timeout))
        self._stalls[stall] = self.moved
        try:
            with stall.scope:
                yield stall.scope
        finally:
            del self._stalls[stall]
