"""Rate limits for a proxy's callers. Anyone can make a wallet, so a valid signature alone gets only a low rate.

A signed request can also be copied and sent again, so a runner is trusted only at an address that it has used.
"""

from collections.abc import Hashable

from cbfs.errors import CapacityError
from cbfs.ids import Address
from cbfs.lru import LruCache
from cbfs.rate import RateLimiter

_MAX_CACHED = 4096


class Admission:
    """Each method raises CapacityError for a caller that is over its rate."""

    def __init__(self) -> None:
        self._calls = RateLimiter[Hashable](500, 4096)
        self._runners = RateLimiter[tuple[Hashable, Address]](100, 2048)
        self._unknown = RateLimiter[Hashable](1, 64)
        self._all_unknown = RateLimiter[None](20, 256)
        self._is_runner = LruCache[tuple[Hashable, Address], bool](_MAX_CACHED)

    def admit_call(self, source: Hashable, now: float) -> None:
        """Is called before the request is decoded, or its signature checked."""
        if not self._calls.allow(source, now):
            raise CapacityError("this address has made too many calls; try again in a few seconds")

    def admit_query(self, source: Hashable, signer: Address, now: float) -> None:
        """Is called before the ledger is asked about a request."""
        if self._is_runner.get((source, signer)):
            if not self._runners.allow((source, signer), now):
                raise CapacityError("this runner has asked for too many releases; try again in a few seconds")
        elif not (self._unknown.allow(source, now) and self._all_unknown.allow(None, now)):
            raise CapacityError("too many requests have come from unknown runners; try again in a few seconds")

    def note_runner(self, source: Hashable, signer: Address, *, holds_the_job: bool) -> None:
        """Records whether the ledger confirmed that the signer holds the job, which earns a runner's rate."""
        if holds_the_job or self._is_runner.get((source, signer)):
            self._is_runner.put((source, signer), holds_the_job)
