"""The tree as this mount shows it, and whether there is room to add to it."""

import errno
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Unsent, read_extent
from cbfs.manifest.inode import Inode
from cbfs.manifest.numbers import Numbering
from cbfs.tree.nodes import PieceReader
from mount.cache.spool import CacheFull
from mount.cache.state import LocalState
from mount.fs.clock import Clock
from mount.fs.identities import Identities
from mount.fs.limits import MemoryBudget, StoredSizeLimit, UploadLimit

MAX_CHANGES_WHILE_SYNCING = 25_000
MAX_CHANGES = 400_000
"""Unsent inodes live in memory, so they too can fill the cache. More are allowed while sync is failing."""


class FsError(Exception):
    """Fails a system call with an errno."""

    def __init__(self, number: int) -> None:
        self.errno = number


@dataclass(slots=True)
class Stale:
    """The cache entries that the kernel must invalidate, by kernel id."""

    attributes: set[int] = field(default_factory=set)
    contents: set[int] = field(default_factory=set)
    names: set[tuple[int, bytes]] = field(default_factory=set)
    moved: set[int] = field(default_factory=set)
    """Inodes whose names have changed."""


class Tree:
    def __init__(self, state: LocalState, read_piece: PieceReader, clock: Callable[[], int] = time.time_ns) -> None:
        self.state = state
        self.clock = Clock(clock)
        self.now_ns = self.clock.now_ns
        self.memory = MemoryBudget(state)
        self.identities = Identities()
        self.numbering = Numbering()
        self.open_counts: dict[int, int] = {}
        """The number of open handles, by kernel id."""
        self.stale_sizes: dict[int, set[int]] = {}
        """Earlier sizes that the kernel may still have cached for a file that was resized elsewhere, by kernel id."""
        self.deleted_elsewhere: dict[int, Draft] = {}
        """Open files that were deleted elsewhere, each with the directories that led to it."""
        self.on_stale: Callable[[Stale], None] = lambda _: None
        self.on_renumbered: Callable[[dict[int, int]], None] = lambda _: None
        self.byte_limit = 2**63
        self.stored_size_limit = StoredSizeLimit(state)
        self.has_met_limit = False
        self.upload_limit: UploadLimit | None = None
        self.change_limit = MAX_CHANGES_WHILE_SYNCING
        self._read_piece = read_piece

    def home(self, number: int) -> Draft:
        state = self.state
        return state.orphans if number in state.orphans.changes else state.draft

    def inode(self, number: int) -> Inode:
        inode = self.home(number).inode(number)
        if inode is None:
            # It was deleted elsewhere. This makes the kernel look the path up again.
            raise FsError(errno.ESTALE)
        return inode

    def directory(self, number: int) -> Inode:
        inode = self.inode(number)
        if not inode.is_directory:
            raise FsError(errno.ENOTDIR)
        if not inode.is_linked:
            raise FsError(errno.ENOENT)
        return inode

    def read_extent(self, extent: Extent) -> bytes:
        if isinstance(extent.source, Unsent):
            return self.state.spool.read(extent.source.segment, extent.position, extent.length)
        return read_extent(extent, self._read_piece)

    def admit(self, growth: int = 0, manifest_growth: int = 0) -> None:
        """Raises unless a change fits, given the most that it adds to files and the manifest. Deletions skip this."""
        state = self.state
        if not state.reserve.held and not state.reserve.allocate():
            raise CacheFull(disk=True)
        if state.change_count >= self.change_limit:
            raise CacheFull
        if growth > 0 and not self.has_quota_for(growth):
            self.refuse_for_quota()
        if (size := growth + manifest_growth) > 0 and not self.stored_size_limit.take(size):
            self.refuse_for_quota()

    def refuse_for_quota(self) -> NoReturn:
        self.has_met_limit = True
        raise FsError(errno.EDQUOT)

    def has_quota_for(self, growth: int) -> bool:
        """Whether the files may grow by this much. Unlinked files are never uploaded, so they use no quota."""
        return self.state.file_bytes - self.state.orphans.added_bytes + growth <= self.byte_limit

    def forget(self, kernel_id: int, times: int) -> None:
        number = self.identities.forget(kernel_id, times)
        if number is not None:
            self.stale_sizes.pop(kernel_id, None)
            orphans = self.state.orphans
            if number in orphans.changes and not self.identities.held_ids(number):
                orphans.change(orphans.inode(number), None)
                self.deleted_elsewhere.pop(number, None)
