"""The ledger's limit on a volume's stored size. It includes the manifest, so names and extents count towards it too."""

from cbfs.chain.quota import stored_limit
from cbfs.manifest.sizes import EXTENT_SIZE, INODE_SIZE, link_size
from mount.cache.state import LocalState

_HEAD_SIZE = 4096
_CATALOG_SHARE = 128
"""Space for these is held back: a commit's head, and its new packs' catalog entries as a fraction of the data."""

_TYPICAL_INODE_SIZE = INODE_SIZE + link_size(bytes(16)) + EXTENT_SIZE


class LedgerRoom:
    """Tracks the space left. Counting walks every changed file, so it recounts only when the limit seems near."""

    def __init__(self, state: LocalState) -> None:
        self.surely_left = 0
        self._state = state
        self._room = 2**63

    def set(self, room: int) -> None:
        """Sets the space that is left as of the state's snapshot, before any of its uncommitted changes."""
        self._room, self.surely_left = room - room // _CATALOG_SHARE - _HEAD_SIZE, 0

    def estimate(self, quota_bytes: int) -> None:
        """Estimates the space left, for a mount that has not reached the ledger yet and may not for days."""
        revision = self._state.snapshot.revision
        self.set(max(0, stored_limit(quota_bytes) - revision.file_bytes - _TYPICAL_INODE_SIZE * revision.inode_count))

    def take(self, size: int) -> bool:
        if size > self.surely_left:
            self.surely_left = self._room - sum(
                layer.added_bytes + layer.added_inode_size + EXTENT_SIZE * sum(map(len, layer.contents.values()))
                for layer in self._state.layers()
            )
            if size > self.surely_left:
                return False
        self.surely_left -= size
        return True
