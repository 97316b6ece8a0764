"""A file's content as a sorted list of extents that never overlap. A range with no extent is a hole."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

from cbfs.codec import U32, U64
from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.immutable import immutable
from cbfs.tree.nodes import Piece, PieceReader

INLINE_LIMIT = 256
"""Content of at most this many bytes is stored in the manifest itself."""


@immutable
class Stored:
    object_id: ObjectId


@immutable
class Inline:
    data: bytes


@immutable
class Lost:
    """Bytes that were written but whose only copy was destroyed. Reading them is an error, never zeros."""


@immutable
class Unsent:
    """Bytes in a segment of a mount's spool. No committed manifest has these."""

    segment: U64


class Extent(NamedTuple):
    """`length` bytes of the file at `offset`, found at `position` in `source`."""

    offset: U64
    length: U32
    source: Stored | Inline | Lost | Unsent
    position: U32

    @property
    def end(self) -> int:
        return self.offset + self.length

    def clipped(self, start: int, end: int) -> "Extent":
        start, end = max(start, self.offset), min(end, self.offset + self.length)
        return Extent(start, end - start, self.source, self.position + start - self.offset)

    def piece(self) -> Piece:
        if not isinstance(self.source, Stored):
            raise TypeError("only a stored extent is a piece of an object")
        return Piece(self.source.object_id, self.position, self.length)


ExtentReader = Callable[[Extent], bytes]

_OFFSET = itemgetter(0)


def inline(data: bytes) -> list[Extent]:
    return [Extent(0, len(data), Inline(data), 0)] if data else []


def _overlapping(extents: Sequence[Extent], start: int, end: int) -> tuple[int, int]:
    first = bisect_right(extents, start, key=_OFFSET)
    if first and extents[first - 1].end > start:
        first -= 1
    return first, bisect_left(extents, end, first, key=_OFFSET)


def window(extents: Sequence[Extent], start: int, end: int) -> list[Extent]:
    """The parts of `extents` that lie in `[start, end)`."""
    if start >= end:
        return []
    first, last = _overlapping(extents, start, end)
    return [extent.clipped(start, end) for extent in extents[first:last]]


def append(extents: list[Extent], extent: Extent) -> None:
    """Appends an extent, extending the last one instead if the two are contiguous in both file and source."""
    if extents:
        offset, length, source, position = extents[-1]
        if (offset + length, position + length, source) == (extent.offset, extent.position, extent.source):
            extents[-1] = Extent(offset, length + extent.length, source, position)
            return
    extents.append(extent)


def joined(parts: Iterable[Extent]) -> list[Extent]:
    extents: list[Extent] = []
    for part in parts:
        append(extents, part)
    return extents


def splice(extents: list[Extent], start: int, end: int, new: Sequence[Extent]) -> int:
    """Replaces `[start, end)` with `new`, in place. Returns the change in allocated bytes."""
    first, last = _overlapping(extents, start, end)
    first = max(0, first - 1)
    old = extents[first:last]
    replacement = [extent.clipped(0, start) for extent in old[:2] if extent.offset < start]
    for extent in new:
        append(replacement, extent)
    if old and old[-1].end > end:
        append(replacement, old[-1].clipped(end, old[-1].end))
    extents[first:last] = replacement
    return allocated(replacement) - allocated(old)


def allocated(extents: Sequence[Extent]) -> int:
    return sum([extent.length for extent in extents])


def read_extent(extent: Extent, read_piece: PieceReader) -> bytes:
    """Reads any extent that a committed manifest can hold."""
    if isinstance(extent.source, Stored):
        return read_piece(extent.piece())
    if isinstance(extent.source, Inline):
        return extent.source.data[extent.position : extent.position + extent.length]
    raise IntegrityError("part of the file was lost from the cache that wrote it, before it could be sent")


def assemble(parts: Sequence[tuple[Extent, bytes]], start: int, end: int) -> bytes:
    """Joins the data of a window's extents, with zeros for its holes."""
    if len(parts) == 1 and parts[0][0].length == end - start:
        return parts[0][1]
    laid: list[bytes] = []
    at = start
    for extent, data in parts:
        laid += (bytes(extent.offset - at), data)
        at = extent.end
    return b"".join([*laid, bytes(end - at)])


def read_range(extents: Sequence[Extent], start: int, end: int, read: ExtentReader) -> bytes:
    return assemble([(extent, read(extent)) for extent in window(extents, start, end)], start, end)


def chunks(extents: Sequence[Extent], size: int, read: ExtentReader, step: int = 2**20) -> Iterator[bytes]:
    for start in range(0, size, step):
        yield read_range(extents, start, min(size, start + step), read)
