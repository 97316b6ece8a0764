"""Rate-limits and coalesces the ledger queries that incoming requests cause."""

from collections.abc import Awaitable, Callable, Hashable

import trio

from cbfs.errors import CbfsError, UnavailableError
from cbfs.rate import RateLimiter
from cbfs.transport.limits import CALLER

_MAX_UNKNOWN_QUERIES = 2


def charge(limiter: RateLimiter[Hashable], peer: Hashable, what: str) -> None:
    if not limiter.allow(peer, trio.current_time()):
        raise _too_many(what)


def check_rate(limiter: RateLimiter[Hashable], peer: Hashable, what: str) -> None:
    """Raises if `peer` is over its limit, but charges nothing. It is for limits that only failures count against."""
    if limiter.seconds_until_allowed(peer, trio.current_time()):
        raise _too_many(what)


def _too_many(what: str) -> UnavailableError:
    return UnavailableError(f"it has had too many {what}; try again in a moment")


class Lookups:
    """Requests that need the same answer share a query. Only unknown callers queue behind one another's queries."""

    def __init__(self) -> None:
        self._under_way: dict[Hashable, trio.Event] = {}
        self._unknown_callers = trio.CapacityLimiter(_MAX_UNKNOWN_QUERIES)
        self._misses = RateLimiter[Hashable](per_second=2, burst=20)
        self._charged = RateLimiter[Hashable](per_second=20, burst=512)

    async def ask(
        self,
        key: Hashable,
        charged_to: Hashable | None,
        is_needed: Callable[[], bool],
        fetch: Callable[[], Awaitable[bool]],
    ) -> None:
        """Calls `fetch`, which returns whether it found anything, unless a concurrent call makes that needless.

        The query counts against the rate of `charged_to`, an account or volume that this relay already serves. If that
        is None, it counts against the caller's address, and only if it finds nothing.
        """
        while is_needed():
            if (under_way := self._under_way.get(key)) is None:
                self._under_way[key] = trio.Event()
                try:
                    return await self._fetch(charged_to, fetch)
                finally:
                    self._under_way.pop(key).set()
            await under_way.wait()
        return None

    async def _fetch(self, charged_to: Hashable | None, fetch: Callable[[], Awaitable[bool]]) -> None:
        if charged_to is not None:
            check_rate(self._charged, charged_to, "new credentials for one account or volume")
            await _or_unavailable(fetch)
            self._charged.allow(charged_to, trio.current_time())
            return
        source, is_found = CALLER.get(), False
        check_rate(self._misses, source, "unknown credentials from this address")
        async with self._unknown_callers:
            check_rate(self._misses, source, "unknown credentials from this address")
            try:
                is_found = await _or_unavailable(fetch)
            finally:
                # A cancelled query counts too, or cancelling would be a way round the limit.
                self._misses.allow(source, trio.current_time(), cost=not is_found)


async def _or_unavailable(fetch: Callable[[], Awaitable[bool]]) -> bool:
    try:
        return await fetch()
    except CbfsError as error:
        raise UnavailableError(f"it cannot check tokens without a fresh view of the ledger: {error}") from None
