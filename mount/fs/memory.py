"""A limit on the memory used by unsent extents, hard links and xattrs, which the spool's size does not bound."""

from mount.cache.spool import CacheFull
from mount.cache.state import LocalState, unsent_extents

EXTENT_BYTES = 200
LINK_BYTES = 400

_LIMIT = 256 * 2**20
_LEAST_SHARE_BETWEEN_COUNTS = 64


class MemoryBudget:
    """Tracks that memory. Counting walks every change, so it recounts only when the limit seems near."""

    def __init__(self, state: LocalState) -> None:
        self.limit = _LIMIT
        self._state = state
        self._surely_left = 0

    def take(self, size: int) -> None:
        if size > self._surely_left:
            left = self.limit - self._used()
            if size > left:
                raise CacheFull
            self._surely_left = max(left, self.limit // _LEAST_SHARE_BETWEEN_COUNTS)
        self._surely_left -= size

    def _used(self) -> int:
        drafts = [*self._state.layers(), self._state.orphans]
        used = EXTENT_BYTES * sum(1 for _ in unsent_extents(drafts))
        for inode in (after for draft in drafts for _, after in draft.changes.values() if after):
            if inode.xattrs or len(inode.links) > 1:
                used += LINK_BYTES * len(inode.links[1:]) + sum(len(name) + len(value) for name, value in inode.xattrs)
        return used
