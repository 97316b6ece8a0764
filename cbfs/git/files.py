"""Reading a directory of a view by relative paths. Symlinks are never followed."""

from dataclasses import dataclass, field, replace

from cbfs.errors import DecodeError
from cbfs.manifest import paths
from cbfs.manifest.extents import ExtentReader, read_range
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

MAX_LINE_SIZE = 4096
"""The limit on a file that holds one path or one ref."""
MAX_READ_BYTES = 2**30


class UnreadableError(DecodeError):
    """One of git's files is malformed, too large, or in a form that is not supported."""


class Budget:
    """Bounds the sum of many reads, since a hard link or a hole makes a large file at no cost."""

    def __init__(self, limit: int = MAX_READ_BYTES) -> None:
        self._left = limit

    def spend(self, size: int) -> None:
        if size > self._left:
            raise UnreadableError("too much of it would have to be read")
        self._left -= size


@dataclass(frozen=True)
class Directory:
    view: View
    number: int
    reader: ExtentReader
    budget: Budget = field(default_factory=Budget)
    """For the files that are read whole, here and in the subdirectories."""

    def find(self, *names: bytes) -> Inode | None:
        return paths.find(self.view, names, self.number)

    def has(self, name: bytes) -> bool:
        return self.view.lookup(self.number, name) is not None

    def subdirectory(self, *names: bytes) -> "Directory | None":
        inode = self.find(*names)
        return replace(self, number=inode.number) if inode and inode.is_directory else None

    def names(self) -> list[bytes]:
        return sorted(name for name, _ in self.view.children(self.number))

    def read(self, names: Names, limit: int) -> bytes | None:
        """Returns a regular file's content, or None if there is no such file."""
        inode = self.find(*names)
        if inode is None or not inode.is_regular:
            return None
        if inode.size > limit:
            raise UnreadableError(f"{paths.show(names)} is larger than {limit:,} bytes")
        self.budget.spend(inode.size)
        return self.read_part(inode, 0, inode.size)

    def read_part(self, inode: Inode, start: int, length: int) -> bytes:
        end = min(inode.size, start + length)
        return read_range(self.view.content(inode.number), start, end, self.reader) if start < end else b""

    def read_line(self, *names: bytes) -> bytes | None:
        """Returns a one-line file without its line ending, or None if it is missing or too large."""
        try:
            data = self.read(names, MAX_LINE_SIZE)
        except UnreadableError:
            return None
        return None if data is None else data.rstrip(b"\r\n")
