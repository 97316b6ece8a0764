"""What the journal records. Each record takes the tree from one consistent state to the next."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cbfs.codec import U64, Format
from cbfs.ids import CommitId
from cbfs.immutable import immutable
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode
from cbfs.manifest.sizes import inode_size
from cbfs.manifest.snapshot import Revision, View

END_OF_FILE = 2**63
_WHOLE = [(0, END_OF_FILE)]
_FEW_RANGES = 64


class Edit(NamedTuple):
    number: U64
    before: Inode | None
    after: Inode | None


class Splice(NamedTuple):
    number: U64
    start: U64
    end: U64
    extents: tuple[Extent, ...]


@immutable
class Delta:
    """A set of changes. A file's first splice covers the whole file, so replaying a delta never reads the base."""

    edits: tuple[Edit, ...]
    splices: tuple[Splice, ...]

    @classmethod
    def whole(cls, draft: Draft) -> "Delta":
        return cls.of(draft, draft.changes, ((number, _WHOLE) for number in draft.contents))

    @classmethod
    def of(cls, draft: Draft, numbers: Iterable[int], ranges: Iterable[tuple[int, list[tuple[int, int]]]]) -> "Delta":
        edits = tuple([Edit(number, *draft.changes.get(number, (None, None))) for number in numbers])
        splices = []
        for number, changed in ranges:
            if (extents := draft.contents.get(number)) is not None:
                for start, end in changed:
                    part = extents if end - start == END_OF_FILE else extent_lists.window(extents, start, end)
                    splices.append(Splice(number, start, end, tuple(part)))
        return cls(edits, tuple(splices))

    def apply(self, draft: Draft) -> None:
        for number, before, after in self.edits:
            old = draft.changes[number].after if number in draft.changes else before
            if old or after:
                draft.change(old, after)
        for number, start, end, extents in self.splices:
            if end - start == END_OF_FILE:
                draft.set_content(number, extents)
            else:
                draft.splice(number, start, end, extents)

    def extents(self) -> Iterator[Extent]:
        return (extent for splice in self.splices for extent in splice.extents)


@immutable
class FrozenDelta:
    commit_id: CommitId
    delta: Delta


@immutable
class Checkpoint:
    """Starts every journal file. `boot_id` tells a later reader whether the page cache has survived."""

    boot_id: bytes
    revision: Revision
    frozen: FrozenDelta | None
    delta: Delta


@immutable
class Freeze:
    """Marks the changes so far as being committed under this id. Later changes form a new layer above them."""

    commit_id: CommitId


@immutable
class Synced:
    """The data of the first `count` records of this file has reached the disk."""

    count: U64


Record = Checkpoint | Delta | Freeze | Synced
RECORD = Format[Record](Record)


class LoggedDraft(Draft):
    """A draft that tracks its unjournalled changes, so that many system calls can share one journal record."""

    def __init__(self, base: View) -> None:
        super().__init__(base)
        self.added_inode_size = 0
        """The manifest's growth, apart from extents."""
        self.unlogged: set[int] = set()
        self._ranges: dict[int, list[tuple[int, int]]] = {}

    def change(self, old: Inode | None, new: Inode | None) -> None:
        Draft.change(self, old, new)
        self.unlogged.add(number := (new or old).number)  # type: ignore[union-attr]
        if old is None or new is None or old.links is not new.links or old.xattrs is not new.xattrs:
            self.added_inode_size += inode_size(new) - inode_size(old)
            if new is None:
                self._ranges.pop(number, None)

    def set_content(self, number: int, extents: Sequence[Extent]) -> None:
        self.contents[number] = list(extents)
        self._ranges[number] = _WHOLE

    def splice(self, number: int, start: int, end: int, new: Sequence[Extent]) -> int:
        growth = Draft.splice(self, number, start, end, new)
        self.unlogged.add(number)
        ranges = self._ranges.setdefault(number, [])
        if ranges is not _WHOLE:
            if ranges and ranges[-1][1] == start:
                start = ranges.pop()[0]
            ranges.append((start, end))
            if len(ranges) > _FEW_RANGES and len(ranges) > 2 * len(self.contents[number]):
                # Overwrites repeat themselves, and the whole file is now the shorter record.
                self._ranges[number] = _WHOLE
        return growth

    def unlogged_delta(self) -> Delta:
        return Delta.of(self, self.unlogged, self._ranges.items())

    def mark_logged(self) -> None:
        self.unlogged = set()
        self._ranges = {}
