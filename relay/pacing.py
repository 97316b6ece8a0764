"""Throttles routine upkeep while clients are being served. Repair is not throttled, so it is never starved."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

_PAUSE_PER_SECOND_OF_WORK = 9
"""Limits upkeep to a tenth of the time. On a loaded machine the work takes longer, and so does the pause after it."""

_MAX_PAUSE = 1.0
_BUSY_FOR = 0.25
"""Seconds for which the relay counts as busy after a client's request, since another usually follows."""


class Pacer:
    def __init__(self) -> None:
        self._requests = 0
        self._busy_until = float("-inf")
        self._turn = trio.Lock()

    @contextmanager
    def serving(self) -> Iterator[None]:
        self._requests += 1
        try:
            yield
        finally:
            self._requests -= 1
            self._busy_until = trio.current_time() + _BUSY_FOR

    def _is_busy(self) -> bool:
        return self._requests > 0 or trio.current_time() < self._busy_until

    @asynccontextmanager
    async def routine(self) -> AsyncIterator[None]:
        """Wraps a short piece of local work. While the relay is busy, these run singly, each followed by a pause."""
        if not self._is_busy():
            await trio.lowlevel.checkpoint()
            yield
            return
        async with self._turn:
            started = trio.current_time()
            yield
            await self._rest(trio.current_time() - started)

    async def rest(self, seconds_of_work: float) -> None:
        if self._is_busy():
            async with self._turn:
                await self._rest(seconds_of_work)

    async def _rest(self, seconds_of_work: float) -> None:
        if self._is_busy():
            await trio.sleep(min(_MAX_PAUSE, _PAUSE_PER_SECOND_OF_WORK * seconds_of_work))
