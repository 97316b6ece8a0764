"""What the ledger will still take. It counts the manifest too, so names and extents use room although no file grows."""

from cbfs.chain.quota import stored_limit
from cbfs.manifest.sizes import EXTENT_SIZE, INODE_SIZE, link_size
from mount.cache.state import LocalState

_HEAD_SIZE = 4096
_CATALOG_SHARE = 128
"""Both are kept free, for a commit's head and for its new packs' entries in the catalog."""

_TYPICAL_INODE_SIZE = INODE_SIZE + link_size(bytes(16)) + EXTENT_SIZE


class LedgerRoom:
    """Counting extents walks every changed file, so it is done again only when the room seems used up."""

    def __init__(self, state: LocalState) -> None:
        self.surely_left = 0
        self._state = state
        self._room = 2**63

    def set(self, room: int) -> None:
        """`room` is what is left with the state's snapshot committed, and none of its changes."""
        self._room, self.surely_left = room - room // _CATALOG_SHARE - _HEAD_SIZE, 0

    def estimate(self, quota_bytes: int) -> None:
        """For a mount that has not heard from the ledger yet, and may not for days."""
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
