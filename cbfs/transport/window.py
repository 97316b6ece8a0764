"""How many bytes a connection keeps in flight: what it delivers in one and a half round trips and a short delay.

The engines slow down only when packets are lost, which is after they have filled the router's queue, and then
everything else on the link waits behind them. This window shrinks as soon as round trips lengthen.

Each connection's window follows its own delivery rate, so the windows of any number of connections, in any number of
processes, add up to the link's rate times the same delay. A peer that stops answering holds only its own share.
"""

import math

UPLOAD_DELAY = 0.07
"""The queue that a client's requests may build."""
DOWNLOAD_DELAY = 0.2
"""The queue that a server's replies may build. It is the longer one, so that an upload gives way to a read."""

_FIRST_PACKETS = 2
_LARGEST = 16 << 20
# An engine's answer to loss works only for larger windows. For these, loss means that the queue must be kept shorter.
_FEW_PACKETS = 32
_LEAST_BOLDNESS, _BOLDNESS_PER_SECOND = 0.1, 0.02
# Acknowledged bytes are counted a little short, by the headers of the packets still in flight.
_PAYLOAD_SHARE = 0.95
# Slow rounds with almost nothing in flight mean that the queue is someone else's, or that the route has changed.
_SLOW_ROUND, _STARVED_ROUNDS = 0.3, 4


class Window:
    """It does no I/O. A round lasts until all that was in flight at its start has been acknowledged."""

    def __init__(self, packet_size: int, delay: float) -> None:
        self.size = _FIRST_PACKETS * packet_size
        self._packet_size = packet_size
        self._delay = delay
        self._boldness = 1.0
        """The share of the full queue that it aims for."""
        self._lost_in_round = False
        self._least_round_trip = math.inf
        self._round_began = 0.0
        self._round_bytes = 0
        self._round_left = 0.0
        self._starved_rounds = 0

    def on_sent(self, in_flight: int, now: float) -> None:
        if self._round_left <= 0:
            self._round_began, self._round_bytes, self._round_left = now, in_flight, in_flight * _PAYLOAD_SHARE

    def on_acknowledged(self, count: int, now: float) -> None:
        if self._round_left > 0:
            self._round_left -= count
            if self._round_left <= 0:
                self._end_round(max(now - self._round_began, 1e-6))

    def on_loss(self) -> None:
        if not self._lost_in_round and self.size <= _FEW_PACKETS * self._packet_size:
            self._boldness = max(_LEAST_BOLDNESS, self._boldness / 2)
            self.size = max(self._packet_size, self.size * 2 // 3)
        self._lost_in_round = True

    def _horizon(self) -> float:
        return self._least_round_trip + self._boldness * (self._least_round_trip / 2 + self._delay)

    def _end_round(self, seconds: float) -> None:
        if self._lost_in_round:
            # Its length is that of the recovery, and says nothing of the queue.
            self._lost_in_round = False
            return
        self._boldness = min(1.0, self._boldness + seconds * _BOLDNESS_PER_SECOND)
        is_starved = self._round_bytes < 2 * self._packet_size and seconds > max(_SLOW_ROUND, 2 * self._horizon())
        self._starved_rounds = self._starved_rounds + 1 if is_starved else 0
        if seconds < self._least_round_trip or self._starved_rounds >= _STARVED_ROUNDS:
            self._least_round_trip, self._starved_rounds = seconds, 0
        horizon = self._horizon()
        wanted = self._round_bytes / seconds * horizon
        # This favours the smaller windows, so connections that share a link come to equal shares.
        wanted += self._boldness * math.sqrt(wanted * self._packet_size)
        if wanted > self.size:
            self.size = int(max(self.size, min(wanted, 2 * self._round_bytes + self._packet_size, _LARGEST)))
        elif seconds > horizon:
            self.size = int(max(self._packet_size, (self.size + wanted) / 2))
