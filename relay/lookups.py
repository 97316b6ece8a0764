"""The ledger queries that requests make a relay ask: whom each is charged to, and who waits for whom."""

from collections.abc import Awaitable, Callable, Hashable

import trio

from cbfs.errors import CbfsError, UnavailableError
from cbfs.rate import RateLimiter
from cbfs.transport.caller import CALLER

_STRANGERS_AT_ONCE = 2


def charge(limiter: RateLimiter[Hashable], peer: Hashable, what: str) -> None:
    if not limiter.allow(peer, trio.current_time()):
        raise _too_many(what)


def require_allowance(limiter: RateLimiter[Hashable], peer: Hashable, what: str) -> None:
    """For a limit on failures, which are charged once they are known."""
    if limiter.seconds_until_allowed(peer, trio.current_time()):
        raise _too_many(what)


def _too_many(what: str) -> UnavailableError:
    return UnavailableError(f"it has had too many {what}; try again in a moment")


class Lookups:
    """Requests that need the same answer share one query. No other request waits for it, except a stranger's."""

    def __init__(self) -> None:
        self._under_way: dict[Hashable, trio.Event] = {}
        self._strangers = trio.CapacityLimiter(_STRANGERS_AT_ONCE)
        self._misses = RateLimiter[Hashable](per_second=2, burst=20)
        self._sponsored = RateLimiter[Hashable](per_second=20, burst=512)

    async def ask(
        self,
        key: Hashable,
        sponsor: Hashable | None,
        is_needed: Callable[[], bool],
        fetch: Callable[[], Awaitable[bool]],
    ) -> None:
        """`sponsor` is an account or a volume that this relay already serves. `fetch` says whether it found anything.

        With no sponsor, the request's address pays, and only for a query that finds nothing.
        """
        while is_needed():
            if (under_way := self._under_way.get(key)) is None:
                self._under_way[key] = trio.Event()
                try:
                    return await self._fetch(sponsor, fetch)
                finally:
                    self._under_way.pop(key).set()
            await under_way.wait()
        return None

    async def _fetch(self, sponsor: Hashable | None, fetch: Callable[[], Awaitable[bool]]) -> None:
        if sponsor is not None:
            require_allowance(self._sponsored, sponsor, "new credentials for one account or volume")
            await _or_unavailable(fetch)
            self._sponsored.allow(sponsor, trio.current_time())
            return
        source, is_found = CALLER.get(), False
        require_allowance(self._misses, source, "unknown credentials from this address")
        async with self._strangers:
            require_allowance(self._misses, source, "unknown credentials from this address")
            try:
                is_found = await _or_unavailable(fetch)
            finally:
                # Also if the caller gives up, or that would be a way round the limit.
                self._misses.allow(source, trio.current_time(), cost=not is_found)


async def _or_unavailable(fetch: Callable[[], Awaitable[bool]]) -> bool:
    try:
        return await fetch()
    except CbfsError as error:
        raise UnavailableError(f"it cannot check tokens without a fresh view of the ledger: {error}") from None
