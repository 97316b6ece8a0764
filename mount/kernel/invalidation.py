"""Invalidating the kernel's caches.

A notification waits for locks that a request in progress may hold, so they are sent from a separate thread.
"""

import errno
import logging

import pyfuse3
import trio

from mount.fs.tree import Stale
from mount.kernel.moved_directories import MovedDirectories

log = logging.getLogger(__name__)

_NOT_CACHED_ERRNOS = (errno.ENOENT, errno.ENODEV, errno.ENOTCONN)


class Invalidator:
    def __init__(self, moved: MovedDirectories) -> None:
        self._moved = moved
        self._queued = Stale()
        self._wanted = trio.Event()
        self._delivered = trio.Event()
        self._thread = trio.CapacityLimiter(1)

    def add(self, stale: Stale) -> None:
        self._queued.attributes |= stale.attributes
        self._queued.contents |= stale.contents
        self._queued.names |= stale.names
        self._queued.moved |= stale.moved
        self._wanted.set()

    async def drain(self) -> None:
        """Returns once the kernel has received every notification added so far."""
        delivered = self._delivered
        self._wanted.set()
        await delivered.wait()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            stale, delivered = self._queued, self._delivered
            self._queued, self._wanted, self._delivered = Stale(), trio.Event(), trio.Event()
            await trio.to_thread.run_sync(_deliver, stale, limiter=self._thread)
            for names in await self._moved.paths(stale.moved):
                await trio.to_thread.run_sync(self._moved.look_up, names, limiter=self._thread)
            delivered.set()


def _deliver(stale: Stale) -> None:
    # Attributes go first: that never blocks, and it lets a read detect a new size or time by itself.
    notifications = [
        *((pyfuse3.invalidate_inode, kernel_id, True) for kernel_id in stale.attributes | stale.contents),
        *((pyfuse3.invalidate_entry, parent, name) for parent, name in stale.names),
        *((pyfuse3.invalidate_inode, kernel_id, False) for kernel_id in stale.contents),
    ]
    for notify, kernel_id, detail in notifications:
        try:
            notify(kernel_id, detail)  # type: ignore[operator]
        except OSError as error:
            if error.errno not in _NOT_CACHED_ERRNOS:
                log.warning("the kernel refused to invalidate inode %d: %s", kernel_id, error)
