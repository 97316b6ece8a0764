"""A file on one side of a review, and a change between two of them."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import field
from typing import NamedTuple

from cbfs.errors import IntegrityError
from cbfs.git.categories import Category
from cbfs.history.changes import ChangeKind
from cbfs.immutable import immutable
from cbfs.manifest.extents import Extent, ExtentReader, read_range, window
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

_STEP = 2**20


class File(NamedTuple):
    """What a path holds in one tree. It may be a directory."""

    view: View
    names: Names
    inode: Inode

    @property
    def path(self) -> str:
        return os.fsdecode(b"/".join(self.names))

    @property
    def type(self) -> int:
        return stat.S_IFMT(self.inode.mode)

    @property
    def has_content(self) -> bool:
        return self.type in (stat.S_IFREG, stat.S_IFLNK)

    @property
    def extents(self) -> Sequence[Extent]:
        return self.view.content(self.inode.number)

    def read(self, read: ExtentReader) -> bytes:
        return read_range(self.extents, 0, self.inode.size, read)


def is_known_equal(old: File, new: File) -> bool:
    """Whether the manifests alone show that the contents are the same."""
    was, now = old.inode, new.inode
    if (old.type, was.size, was.device) != (new.type, now.size, now.device):
        return False
    return not old.has_content or was.version == now.version != 0 or tuple(old.extents) == tuple(new.extents)


def is_equal(old: File, new: File, read: ExtentReader) -> bool:
    """Reads only where the extents differ, and stops at the first difference. A damaged file equals no other."""
    if is_known_equal(old, new):
        return True
    if (old.type, old.inode.size) != (new.type, new.inode.size) or not old.has_content:
        return False
    before, after = old.extents, new.extents
    try:
        return all(
            window(before, start, end) == window(after, start, end)
            or read_range(before, start, end, read) == read_range(after, start, end, read)
            for start, end in _written_ranges([*before, *after], old.inode.size)
        )
    except IntegrityError:
        return False


def _written_ranges(extents: Sequence[Extent], size: int) -> Iterator[tuple[int, int]]:
    """Leaves out holes, of which a file may have terabytes."""
    steps = {step for extent in extents for step in range(extent.offset // _STEP, (extent.end - 1) // _STEP + 1)}
    return ((step * _STEP, min(size, (step + 1) * _STEP)) for step in sorted(steps))


@immutable
class Change:
    """One line of a review. `METADATA` means that only the permissions changed.

    A directory has a line if it was renamed, if its permissions changed, or if it came or went and is empty or `.git`.
    """

    kind: ChangeKind
    category: Category
    old: File | None = field(repr=False)
    new: File | None = field(repr=False)
    similarity: int | None = None
    """How much of a renamed file is the same, in percent. It is None if the file is too large to compare."""

    def __repr__(self) -> str:
        return f"Change({self.kind.value}, {self.path!r}, old_path={self.old_path!r}, {self.category.name})"

    @property
    def file(self) -> File:
        """The new side, or the old one of a removal."""
        return next(side for side in (self.new, self.old) if side)

    @property
    def path(self) -> str:
        return self.file.path

    @property
    def old_path(self) -> str | None:
        return self.old.path if self.old and self.kind is ChangeKind.RENAMED else None

    @property
    def old_mode(self) -> int | None:
        return self.old.inode.mode if self.old else None

    @property
    def new_mode(self) -> int | None:
        return self.new.inode.mode if self.new else None

    @property
    def is_directory(self) -> bool:
        return self.file.inode.is_directory

    @property
    def is_type_change(self) -> bool:
        return bool(self.old and self.new and self.old.type != self.new.type)

    @property
    def is_repository(self) -> bool:
        """A `.git` directory appeared or disappeared."""
        return self.is_directory and self.file.names[-1] == b".git" and not (self.old and self.new)

    @property
    def warning(self) -> str | None:
        """Why this change is listed whatever is hidden, in a few words."""
        if self.is_repository:
            return "new git repository" if self.new else "git repository removed"
        return "runs unasked" if self.category is Category.RUNS_UNASKED else None
