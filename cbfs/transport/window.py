"""How many bytes a connection keeps in flight: what it delivers in two round trips and a short delay.

The engines slow down only when packets are lost, which is after they have filled the router's queue, and then
everything else on the link waits behind them. This window shrinks as soon as round trips lengthen.

Each connection's window follows its own delivery rate, so the windows of any number of connections, in any number of
processes, add up to the link's rate times the same delay. A peer that stops answering holds only its own share.
"""

import math

UPLOAD_DELAY = 0.06
"""The queue that a client's requests may build."""
DOWNLOAD_DELAY = 0.2
"""The queue that a server's replies may build. It is the longer one, so that an upload gives way to a read."""

_FIRST_PACKETS, _LEAST_PACKETS = 4, 2
_LARGEST = 16 << 20
# Slow rounds with almost nothing in flight mean that the queue is someone else's, or that the route has changed.
_SLOW_ROUND, _STARVED_ROUNDS = 0.3, 6


class Window:
    """It does no I/O. A round lasts until all that was in flight at its start has been acknowledged."""

    def __init__(self, packet_size: int, delay: float) -> None:
        self.size = _FIRST_PACKETS * packet_size
        self._packet_size = packet_size
        self._delay = delay
        self._least_round_trip = math.inf
        self._round_began = 0.0
        self._round_bytes = 0
        self._round_left = 0
        self._starved_rounds = 0

    def on_sent(self, in_flight: int, now: float) -> None:
        if self._round_left <= 0:
            self._round_began, self._round_bytes, self._round_left = now, in_flight, in_flight

    def on_acknowledged(self, count: int, now: float) -> None:
        if self._round_left > 0:
            self._round_left -= count
            if self._round_left <= 0:
                self._end_round(max(now - self._round_began, 1e-6))

    def _end_round(self, seconds: float) -> None:
        least = _LEAST_PACKETS * self._packet_size
        self._starved_rounds = self._starved_rounds + 1 if self.size <= 2 * least and seconds > _SLOW_ROUND else 0
        if seconds < self._least_round_trip or self._starved_rounds >= _STARVED_ROUNDS:
            self._least_round_trip, self._starved_rounds = seconds, 0
        horizon = 2 * self._least_round_trip + self._delay
        wanted = self._round_bytes / seconds * horizon
        # This favours the smaller windows, so connections that share a link come to equal shares.
        wanted += math.sqrt(wanted * self._packet_size)
        if wanted > self.size:
            self.size = int(max(self.size, min(wanted, 2 * self._round_bytes + self._packet_size, _LARGEST)))
        elif seconds > horizon:
            self.size = int(max(least, (self.size + wanted) / 2))
