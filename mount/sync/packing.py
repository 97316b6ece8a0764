"""Moving a batch's data from the spool into packs. Runs in a worker thread."""

from cbfs.errors import IntegrityError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import INLINE_LIMIT, Extent, Inline, Lost, Stored, Unsent
from cbfs.volume.packer import PackKind
from cbfs.volume.uploader import Uploader
from mount.cache.blocks import BLOCK_SIZE
from mount.cache.spool import SpoolReader

_STEP = 2**20


class Packing:
    """Packs one batch. It is reused after a failed attempt, so that the retry does not upload anything twice."""

    def __init__(self, spool: SpoolReader, uploader: Uploader) -> None:
        self.uploader = uploader
        self.damaged: set[int] = set()
        """Inodes with bytes that the spool no longer has."""
        self._spool = spool
        self._packer = uploader.packer(PackKind.DATA)
        self._packed: dict[int, list[Extent]] = {}
        """For each segment, the parts that are in packs. Their offsets are positions in the segment."""

    def pack(self, draft: Draft) -> None:
        """Replaces the draft's unsent extents, in order of inode number, which is the order of creation."""
        for number in sorted(draft.contents):
            old = draft.contents[number]
            is_tiny = bool(old) and old[-1].end <= INLINE_LIMIT
            new = extent_lists.joined(part for extent in old for part in self._place(number, extent, is_tiny))
            draft.contents[number] = _joined_inline(new) if is_tiny else new
        self._packer.flush()

    def _place(self, number: int, extent: Extent, is_tiny: bool) -> list[Extent]:
        if not isinstance(extent.source, Unsent):
            return [extent]
        segment, shift = extent.source.segment, extent.offset - extent.position
        packed = [] if is_tiny else self._packed.setdefault(segment, [])
        placed, start = list[Extent](), extent.offset
        for known in extent_lists.window(packed, extent.position, extent.position + extent.length):
            placed += self._pack(number, segment, extent.clipped(start, known.offset + shift), is_tiny)
            placed.append(known._replace(offset=known.offset + shift))
            start = known.end + shift
        return placed + self._pack(number, segment, extent.clipped(start, extent.end), is_tiny)

    def _pack(self, number: int, segment: int, extent: Extent, is_tiny: bool) -> list[Extent]:
        parts = []
        for start in range(extent.offset, extent.end, _STEP):
            for part in self._store(number, segment, extent.clipped(start, start + _STEP), is_tiny):
                parts.append(part)
                if isinstance(part.source, Stored):
                    in_segment = part._replace(offset=part.offset - extent.offset + extent.position)
                    extent_lists.splice(self._packed[segment], in_segment.offset, in_segment.end, [in_segment])
        return parts

    def _store(self, number: int, segment: int, extent: Extent, is_tiny: bool) -> list[Extent]:
        try:
            data = self._spool.read(segment, extent.position, extent.length)
        except IntegrityError:
            boundary = extent.offset + BLOCK_SIZE - extent.position % BLOCK_SIZE
            if boundary >= extent.end:
                self.damaged.add(number)
                return [Extent(extent.offset, extent.length, Lost(), 0)]
            # Retry block by block, so that one bad block does not lose its neighbours.
            starts = [extent.offset, *range(boundary, extent.end, BLOCK_SIZE)]
            blocks = (extent.clipped(start, end) for start, end in zip(starts, [*starts[1:], extent.end], strict=True))
            return [part for block in blocks for part in self._store(number, segment, block, is_tiny)]
        if is_tiny:
            return [Extent(extent.offset, extent.length, Inline(data), 0)]
        return self._packer.add_extents(extent.offset, data)


def _joined_inline(extents: list[Extent]) -> list[Extent]:
    """Joins inline extents, so that a tiny file written in several calls still has only one."""
    size = extents[-1].end
    if len(extents) == 1 or extent_lists.allocated(extents) < size:
        return extents
    parts = [e.source.data[e.position : e.position + e.length] for e in extents if isinstance(e.source, Inline)]
    return extent_lists.inline(b"".join(parts)) if len(parts) == len(extents) else extents
