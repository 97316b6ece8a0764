"""Token buckets, one for each peer, in a table of bounded size. The caller passes the time in."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from cbfs.errors import InvalidError

K = TypeVar("K", bound=Hashable)


class RateLimiter(Generic[K]):
    """Lets each peer spend `per_second` on average, and `burst` at once.

    When the table is full, the peer that has been silent for longest is forgotten, and starts again with a full
    bucket. So where keys are free to make, put a limiter with a single key behind this one.
    """

    def __init__(self, per_second: float, burst: float, max_peers: int = 4096) -> None:
        if per_second <= 0 or burst <= 0 or max_peers < 1:
            raise InvalidError("a rate, its burst and its number of peers must all be above zero")
        self._per_second = per_second
        self._burst = burst
        self._max_peers = max_peers
        self._buckets: OrderedDict[K, tuple[float, float]] = OrderedDict()
        """Each peer's token count and the time of that count, from least to most recently used."""

    def __len__(self) -> int:
        return len(self._buckets)

    def allow(self, peer: K, now: float, cost: float = 1) -> bool:
        """Takes `cost` from the peer's bucket if it holds that much. A refusal costs nothing."""
        tokens = self._tokens(peer, now)
        allowed = tokens >= cost
        self._buckets[peer] = (tokens - cost if allowed else tokens, now)
        self._buckets.move_to_end(peer)
        if len(self._buckets) > self._max_peers:
            self._buckets.popitem(last=False)
        return allowed

    def seconds_until_allowed(self, peer: K, now: float, cost: float = 1) -> float:
        return max(0.0, (cost - self._tokens(peer, now)) / self._per_second)

    def _tokens(self, peer: K, now: float) -> float:
        tokens, then = self._buckets.get(peer, (self._burst, now))
        # A clock that steps back must not empty the bucket.
        return min(self._burst, tokens + max(0.0, now - then) * self._per_second)
