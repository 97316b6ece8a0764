"""Noticing that a file is being read in order, and naming the objects that it will need next."""

from collections.abc import Sequence

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Stored
from mount.cache.objects import CachedObjects
from mount.sync.protocol import Prefetch

_DISTANCE = 16 * 2**20
_STRIDE = 2**20


class ReadAhead:
    def __init__(self, objects: CachedObjects) -> None:
        self._objects = objects
        self._read_up_to: dict[int, int] = {}

    def note(self, kernel_id: int, extents: Sequence[Extent], start: int, end: int) -> Prefetch | None:
        """Looks ahead once per MiB."""
        previous = self._read_up_to.get(kernel_id)
        self._read_up_to[kernel_id] = end
        is_in_order = abs(start - (previous or 0)) <= _STRIDE
        if not is_in_order or (previous is not None and previous // _STRIDE == end // _STRIDE):
            return None
        sources = dict.fromkeys(extent.source for extent in extent_lists.window(extents, end, end + _DISTANCE))
        objects = (source.object_id for source in sources if isinstance(source, Stored))
        missing = tuple(object_id for object_id in objects if not self._objects.holds(object_id))
        return Prefetch(missing) if missing else None

    def forget(self, kernel_id: int) -> None:
        self._read_up_to.pop(kernel_id, None)
