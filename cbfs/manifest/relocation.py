"""Following a file's bytes to where they are stored now, after an upload or a compaction has moved them."""

from collections.abc import Sequence

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Stored, Unsent


def relocate(extents: Sequence[Extent], old: Sequence[Extent], new: Sequence[Extent]) -> Sequence[Extent]:
    """`old` and `new` are the same content, stored differently. What `extents` share with `old` is taken from `new`."""
    # Inside out, each extent says where in the file a range of its source is.
    places: dict[object, list[Extent]] = {}
    for offset, length, source, position in sorted(old, key=lambda extent: extent.position):
        if isinstance(source, Stored | Unsent):
            places.setdefault(source, []).append(Extent(position, length, source, offset))
    result: list[Extent] = []
    for extent in extents:
        for part in _parts(extent, places.get(extent.source, ()), new):
            extent_lists.append(result, part)
    # An identical file may have other holes, and the inode's count must stay true.
    return result if extent_lists.allocated(result) == extent_lists.allocated(extents) else extents


def _parts(extent: Extent, places: Sequence[Extent], new: Sequence[Extent]) -> list[Extent]:
    parts, at = [], extent.offset
    for position, length, _, old_offset in extent_lists.window(
        places, extent.position, extent.position + extent.length
    ):
        offset = extent.offset + position - extent.position
        if length > 0 and offset >= at:
            parts += [extent.clipped(at, offset)] if offset > at else []
            moved = extent_lists.window(new, old_offset, old_offset + length)
            parts += [part._replace(offset=part.offset + offset - old_offset) for part in moved]
            at = offset + length
    return parts + ([extent.clipped(at, extent.end)] if at < extent.end else [])
