"""The limits that a mount checks before it accepts a change, apart from the quota on file bytes.

Counting what the unsent changes use walks all of them. So each limit keeps a lower bound on the space that is left,
and counts again only when a change does not fit in that.
"""

from collections.abc import Iterable

from cbfs.chain.quota import stored_limit
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Unsent
from cbfs.manifest.sizes import EXTENT_SIZE, INODE_SIZE, link_size
from mount.cache.spool import CacheFull
from mount.cache.state import LocalState, unsent_extents

EXTENT_BYTES = 200
LINK_BYTES = 400

_MEMORY_LIMIT = 256 * 2**20
_MAX_RECOUNTS_PER_FILL = 64
_HEAD_SIZE = 4096
_CATALOG_SHARE = 128
"""Space for these is held back: a commit's head, and its new packs' catalog entries as a fraction of the data."""

_TYPICAL_INODE_SIZE = INODE_SIZE + link_size(bytes(16)) + EXTENT_SIZE


def _unsent(extents: Iterable[Extent]) -> int:
    return sum(extent.length for extent in extents if isinstance(extent.source, Unsent))


class UploadLimit:
    """The bytes that a job may still upload. An overwrite counts too, although the volume does not grow."""

    def __init__(self, state: LocalState, room: int) -> None:
        self._state = state
        self._room = room
        self._known_free = 0

    def take(self, number: int, start: int, end: int, stored: int) -> bool:
        """Charges a write of `stored` bytes, and returns whether it fits. Overwriting unsent bytes costs nothing."""
        draft = self._state.draft
        cost = stored - _unsent(extent_lists.window(draft.content(number), start, end))
        if cost > max(0, self._known_free):
            changed = {number for layer in self._state.layers() for number in layer.contents}
            self._known_free = self._room - sum(_unsent(draft.content(each)) for each in changed if draft.inode(each))
            if cost > self._known_free:
                return False
        self._known_free -= cost
        return True


class StoredSizeLimit:
    """The ledger's limit on a volume's stored size, which includes the manifest's names and extents."""

    def __init__(self, state: LocalState) -> None:
        self.known_free = 0
        self._state = state
        self._room = 2**63

    def set(self, room: int) -> None:
        """Sets the space that is left as of the state's snapshot, before any of its uncommitted changes."""
        self._room, self.known_free = room - room // _CATALOG_SHARE - _HEAD_SIZE, 0

    def estimate(self, quota_bytes: int) -> None:
        """Estimates the space left, for a mount that has not reached the ledger yet and may not for days."""
        revision = self._state.snapshot.revision
        self.set(max(0, stored_limit(quota_bytes) - revision.file_bytes - _TYPICAL_INODE_SIZE * revision.inode_count))

    def take(self, size: int) -> bool:
        if size > self.known_free:
            self.known_free = self._room - sum(
                layer.added_bytes + layer.added_inode_size + EXTENT_SIZE * sum(map(len, layer.contents.values()))
                for layer in self._state.layers()
            )
            if size > self.known_free:
                return False
        self.known_free -= size
        return True


class MemoryBudget:
    """The limit on memory for unsent extents, hard links and xattrs, which the spool's size does not bound."""

    def __init__(self, state: LocalState) -> None:
        self.limit = _MEMORY_LIMIT
        self._state = state
        self._known_free = 0

    def take(self, size: int) -> None:
        if size > self._known_free:
            left = self.limit - self._used()
            if size > left:
                raise CacheFull
            self._known_free = max(left, self.limit // _MAX_RECOUNTS_PER_FILL)
        self._known_free -= size

    def _used(self) -> int:
        drafts = [*self._state.layers(), self._state.orphans]
        used = EXTENT_BYTES * sum(1 for _ in unsent_extents(drafts))
        for inode in (after for draft in drafts for _, after in draft.changes.values() if after):
            if inode.xattrs or len(inode.links) > 1:
                used += LINK_BYTES * len(inode.links[1:]) + sum(len(name) + len(value) for name, value in inode.xattrs)
        return used
