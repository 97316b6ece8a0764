"""Changing the files of a git directory in a draft. As in git, a file is replaced by a new one and not rewritten."""

import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cbfs.errors import ConflictError
from cbfs.git.files import Directory
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, allocated
from cbfs.manifest.inode import SELF, Inode, new_version
from cbfs.manifest.links import add_link, child_of, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names

ExtentWriter = Callable[[bytes], list[Extent]]


@dataclass(frozen=True)
class Editor:
    draft: Draft
    number: int
    writer: ExtentWriter
    numbering: Numbering
    now_ns: int

    def write(self, names: Names, data: bytes) -> None:
        self._put(names, self._new_file(len(data)), self.writer(data))

    def append(self, names: Names, data: bytes) -> None:
        old = paths.find(self.draft, names, self.number)
        size, extents = (old.size, self.draft.content(old.number)) if old and old.is_regular else (0, ())
        added = [extent._replace(offset=extent.offset + size) for extent in self.writer(data)]
        self._put(names, self._new_file(size + len(data)), [*extents, *added])

    def copy(self, source: Directory, names: Names) -> None:
        """Copies a regular file of `source` to the same path here. The two share their data."""
        if (inode := source.find(*names)) and inode.is_regular:
            copy = self._new_file(inode.size)._replace(mode=stat.S_IFREG | inode.mode & 0o666, mtime_ns=inode.mtime_ns)
            self._put(names, copy, source.view.content(inode.number))

    def remove(self, names: Names) -> None:
        if (parent := paths.find(self.draft, names[:-1], self.number)) and parent.is_directory:
            paths.remove_tree(self.draft, parent, names[-1], self.now_ns)

    def can_write(self, names: Names) -> bool:
        """False if something other than a directory is where one of the path's directories has to be."""
        above = (paths.find(self.draft, names[:depth], self.number) for depth in range(1, len(names)))
        return all(inode is None or inode.is_directory for inode in above)

    def _new_file(self, size: int) -> Inode:
        now = self.now_ns
        return Inode(0, stat.S_IFREG | 0o644, SELF, SELF, now, now, now, size=size, version=new_version())

    def _put(self, names: Names, inode: Inode, extents: Sequence[Extent]) -> None:
        draft, parent = self.draft, required(self.draft, self.number)
        for depth, name in enumerate(names[:-1], start=1):
            child = child_of(draft, parent.number, name)
            parent = child or paths.new_directory(draft, parent, name, self.numbering, self.now_ns)
            if not parent.is_directory:
                raise ConflictError(f"{paths.show(names[:depth])} is not a directory; move it away")
        paths.remove_tree(draft, parent, names[-1], self.now_ns)
        inode = inode._replace(number=self.numbering.next(draft), allocated=allocated(extents))
        add_link(draft, inode, parent, names[-1], self.now_ns)
        draft.set_content(inode.number, extents)
