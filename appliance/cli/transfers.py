"""How far `put` and `get` have got. Files are read and written an object at a time, which on a slow link takes
minutes, so these count the bytes that cross the network.
"""

import functools
import os
import stat
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cbfs.relays.pool import RelayPool
    from cbfs.volume.store import ObjectStore


class Storing:
    """`local` is None for standard input."""

    def __init__(self, local: str | None) -> None:
        self._local = local
        self._read = 0
        self._store: ObjectStore | None = None
        self._sent_before = 0

    def advance(self, count: int) -> None:
        self._read += count

    def follow(self, store: "ObjectStore") -> None:
        self._store, self._sent_before = store, store.pool.progress.sent.total

    def count(self) -> tuple[int, int | None]:
        from cbfs.volume.uploader import BYTES_IN_FLIGHT

        if self._store is None:
            return self._read, self._total
        sent = int((self._store.pool.progress.sent.total - self._sent_before) * self._store.data_share)
        # Runs of zeros are read and never sent.
        return min(self._read, max(sent, self._read - 2 * BYTES_IN_FLIGHT)), self._total

    @functools.cached_property
    def _total(self) -> int | None:
        if self._local is None or not os.path.isdir(self._local):
            return os.path.getsize(self._local) if self._local and os.path.isfile(self._local) else None
        total = 0
        for directory, _, names in os.walk(self._local):
            for name in names:
                with suppress(OSError):
                    found = os.lstat(os.path.join(directory, name))
                    total += found.st_size if stat.S_ISREG(found.st_mode) else 0
        return total


class Fetching:
    def __init__(self, pool: "RelayPool", total: int) -> None:
        self._received = pool.progress.received
        self._received_before = self._received.total
        self._written = 0
        self._total = total

    def advance(self, count: int) -> None:
        self._written += count

    def count(self) -> tuple[int, int]:
        return min(self._total, max(self._written, self._received.total - self._received_before)), self._total
