"""The limit on the bytes that a job may upload. An overwrite counts too, although the volume does not grow."""

from collections.abc import Iterable

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Unsent
from mount.cache.state import LocalState


def _unsent(extents: Iterable[Extent]) -> int:
    return sum(extent.length for extent in extents if isinstance(extent.source, Unsent))


class Allowance:
    """Tracks a job's upload limit. Counting walks every changed file, so it recounts only when the limit seems near."""

    def __init__(self, state: LocalState, room: int) -> None:
        self._state = state
        self._room = room
        self._surely_left = 0

    def take(self, number: int, start: int, end: int, stored: int) -> bool:
        """Charges a write of `stored` bytes, and returns whether it fits. Overwriting unsent bytes costs nothing."""
        draft = self._state.draft
        cost = stored - _unsent(extent_lists.window(draft.content(number), start, end))
        if cost > max(0, self._surely_left):
            changed = {number for layer in self._state.layers() for number in layer.contents}
            self._surely_left = self._room - sum(_unsent(draft.content(each)) for each in changed if draft.inode(each))
            if cost > self._surely_left:
                return False
        self._surely_left -= cost
        return True
