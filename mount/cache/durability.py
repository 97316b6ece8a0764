"""Scheduling the journal: it is written soon after any change, and synced on `fsync` and before space is reclaimed."""

import logging
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from cbfs.tasks import background_tasks
from mount.cache.state import LocalState

log = logging.getLogger(__name__)

FLUSH_DELAY = 0.2
"""Well inside the second within which a closed file must survive this process being killed."""

_FAILING = "the cache's disk failed"


class Durability:
    def __init__(self, state: LocalState) -> None:
        self.armed = False
        self._state = state
        self._changed = trio.Event()
        self._reclaim_needed = trio.Event()
        self._syncing = trio.Lock()
        self._thread = trio.CapacityLimiter(1)

    def arm(self) -> None:
        self.armed = True
        self._changed.set()

    async def _reclaim_when_needed(self) -> None:
        """Reclaims space on demand. A sync cycle does so only at its start and end, and its upload may take hours."""
        while True:
            await self._reclaim_needed.wait()
            try:
                await self.reclaim()
            except OSError as error:
                log.warning("cache space could not be reclaimed: %s", error.strerror)
            self._reclaim_needed = trio.Event()

    async def flush_after_changes(self, then: Callable[[], Awaitable[None]]) -> None:
        async with background_tasks() as nursery:
            nursery.start_soon(self._reclaim_when_needed)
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
                if self._state.needs_reclaiming:
                    self._reclaim_needed.set()
                # A worker that is stuck must not hold up the next flush.
                with trio.move_on_after(FLUSH_DELAY):
                    await then()

    async def sync_to_disk(self, *, force: bool = False) -> None:
        """Raises OSError unless every change so far is on disk, whatever earlier syncs failed."""
        async with self._syncing:
            try:
                await self._sync(force)
            except OSError as error:
                self._state.report_damage(
                    f"{_FAILING} ({error.strerror}); `fsync` fails until the changes are written again or published"
                )
                # The journal's own pages may be among those dropped, so a new one is written soon.
                self.arm()
                raise
            self._state.clear_damage(_FAILING)

    async def _sync(self, force: bool) -> None:
        if sync := self._state.begin_disk_sync(force=force):
            succeeded = False
            try:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(sync.run, limiter=self._thread)
                succeeded = True
            finally:
                self._state.end_disk_sync(sync, succeeded=succeeded)

    async def try_sync_to_disk(self, *, force: bool = False) -> bool:
        """Returns whether it worked. For callers that must go on when the disk fails, as publishing saves the data."""
        try:
            await self.sync_to_disk(force=force)
        except OSError:
            return False
        return True

    async def reclaim(self) -> bool:
        """Deletes old journals and unused segments, unless the disk fails. Returns whether any segment was deleted."""
        garbage = self._state.garbage()
        # The second sync puts the `Synced` record on disk, which tells replay not to look for these segments.
        if not await self.try_sync_to_disk() or (garbage and not await self.try_sync_to_disk(force=True)):
            return False
        await trio.to_thread.run_sync(_delete, self._state.superseded_files(garbage))
        return bool(garbage)


def _delete(paths: list[str]) -> None:
    for path in paths:
        with suppress(FileNotFoundError):
            os.unlink(path)
