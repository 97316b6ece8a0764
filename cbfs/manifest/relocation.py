"""Updating extents after an upload or a compaction has moved a file's bytes."""

from collections.abc import Sequence

from cbfs.manifest.extents import Extent, Stored, Unsent, allocated, joined, window


def relocate(extents: Sequence[Extent], old: Sequence[Extent], new: Sequence[Extent]) -> Sequence[Extent]:
    """Points the ranges that `extents` share with `old` at `new`, which is the same content stored elsewhere."""
    # An inverted index: offset and position are swapped, to map a range of a source to its offset in the file.
    places: dict[object, list[Extent]] = {}
    for offset, length, source, position in sorted(old, key=lambda extent: extent.position):
        if isinstance(source, Stored | Unsent):
            places.setdefault(source, []).append(Extent(position, length, source, offset))
    result = joined(part for extent in extents for part in _parts(extent, places.get(extent.source, ()), new))
    # An identical file may have different holes, and the inode's `allocated` count must stay correct.
    return result if allocated(result) == allocated(extents) else extents


def _parts(extent: Extent, places: Sequence[Extent], new: Sequence[Extent]) -> list[Extent]:
    parts, at = [], extent.offset
    for position, length, _, old_offset in window(places, extent.position, extent.position + extent.length):
        offset = extent.offset + position - extent.position
        if length > 0 and offset >= at:
            parts += [extent.clipped(at, offset)] if offset > at else []
            moved = window(new, old_offset, old_offset + length)
            parts += [part._replace(offset=part.offset + offset - old_offset) for part in moved]
            at = offset + length
    return parts + ([extent.clipped(at, extent.end)] if at < extent.end else [])
