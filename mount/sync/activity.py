"""Noticing when a spell of work has ended."""

from collections.abc import Iterator
from contextlib import contextmanager

import trio


class Activity:
    def __init__(self) -> None:
        self._running = 0
        self._ended = trio.Event()

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._running += 1
        try:
            yield
        finally:
            self._running -= 1
            self._ended.set()

    async def wait_for_pause(self, seconds: float) -> None:
        """Returns once there has been some work, and then none for `seconds`. With no work, it never wakes."""
        while True:
            await self._ended.wait()
            self._ended = trio.Event()
            await trio.sleep(seconds)
            if not self._running and not self._ended.is_set():
                return
