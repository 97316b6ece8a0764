"""Admission control for a client's uploads: an object starts only when the link is about to have room for it.

Otherwise its token could expire in the queue. Also, relays with a larger share of the link would run ahead with later
objects, and the others would be misjudged as slow.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from cbfs.retry import Backoff
from cbfs.transport.progress import MIN_RATE, Meter

_SECONDS_AHEAD = 3.0
_SMALL_UPLOAD = 256 * 1024
_POLL_BACKOFF = Backoff(0.005, 0.25)
_IDLE_TIMEOUT = 10.0


class UploadWindow:
    def __init__(self, sent: Meter) -> None:
        self._sent = sent
        self._running = 0
        self._done_at = 0
        """The total of `sent` at which the uploads that are running will have been delivered."""
        self._queue = trio.StrictFIFOLock()

    @asynccontextmanager
    async def admit(self, size: int) -> AsyncIterator[None]:
        if size > _SMALL_UPLOAD:
            await self._wait_for_room()
        self._done_at = max(self._done_at if self._running else 0, self._sent.total) + size
        self._running += 1
        try:
            yield
        finally:
            self._running -= 1

    async def _wait_for_room(self) -> None:
        began, delays = trio.current_time(), _POLL_BACKOFF.delays()
        async with self._queue:
            while self._running:
                rate = self._sent.rate()
                # Stalled uploads leave the link idle. Waiting for them would make the queued uploads fail one by one.
                is_idle = rate < MIN_RATE and trio.current_time() > began + _IDLE_TIMEOUT
                if is_idle or self._done_at - self._sent.total <= _SMALL_UPLOAD + rate * _SECONDS_AHEAD:
                    return
                await trio.sleep(next(delays))
