"""Routine upkeep gives way to clients. Repair is not paced, so it is never starved."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

_REST_FOR_EACH_SECOND = 9
"""Upkeep then has a tenth of the time. Work takes longer on a busy machine, and so does the rest after it."""

_LONGEST_REST = 1.0
_BUSY_FOR = 0.25
"""After a client's request, since the next is usually on its way."""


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
        """Around a short piece of local work. While there are clients, one runs at a time, with a rest after it."""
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
            await trio.sleep(min(_LONGEST_REST, _REST_FOR_EACH_SECOND * seconds_of_work))
