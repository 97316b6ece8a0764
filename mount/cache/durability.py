"""When the journal is written: soon after any change, to disk on `fsync`, and before space is given back."""

import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from mount.cache.state import LocalState

log = logging.getLogger(__name__)

FLUSH_DELAY = 0.2
"""Well inside the second within which a closed file must survive this process being killed."""


class Durability:
    def __init__(self, state: LocalState) -> None:
        self.armed = False
        self._state = state
        self._changed = trio.Event()
        self._syncing = trio.Lock()
        self._thread = trio.CapacityLimiter(1)

    def arm(self) -> None:
        self.armed = True
        self._changed.set()

    async def flush_after_changes(self, then: Callable[[], Awaitable[None]]) -> None:
        failing = False
        while True:
            await self._changed.wait()
            await trio.sleep(FLUSH_DELAY)
            self.armed, self._changed = False, trio.Event()
            try:
                self._state.flush()
                failing = False
            except Exception:
                if not failing:
                    log.exception("the journal could not be written")
                failing = True
                self.arm()
            # A worker that is stuck must not hold up the next flush.
            with trio.move_on_after(FLUSH_DELAY):
                await then()

    async def sync_to_disk(self, *, force: bool = False) -> None:
        async with self._syncing:
            if sync := self._state.begin_disk_sync(force=force):
                succeeded = False
                try:
                    with trio.CancelScope(shield=True):
                        await trio.to_thread.run_sync(sync.run, limiter=self._thread)
                    succeeded = True
                finally:
                    self._state.end_disk_sync(sync, succeeded=succeeded)

    async def reclaim(self) -> bool:
        """Deletes old journals and spent segments. Returns whether any segment went."""
        garbage = self._state.garbage()
        await self.sync_to_disk()
        if garbage:
            # Replay must find on disk the mark that spares it from looking for these segments.
            await self.sync_to_disk(force=True)
        await trio.to_thread.run_sync(_delete, self._state.superseded_files(garbage))
        return bool(garbage)


def _delete(paths: list[str]) -> None:
    for path in paths:
        with suppress(FileNotFoundError):
            os.unlink(path)
