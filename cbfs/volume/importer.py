"""Copying streams and local trees into a draft. Runs in a worker thread."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from cbfs.errors import CapacityError, InvalidError, NotFoundError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import INLINE_LIMIT, Extent
from cbfs.manifest.inode import MAX_LINKS, SELF, Inode, Link, Xattr, clamp_time, new_version, stored_id
from cbfs.manifest.links import add_link, child_of, remove_link, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, find, new_directory, path_of, split_path
from cbfs.text import printable, size_text
from cbfs.volume.local_tree import Cursor, LocalDirectory
from cbfs.volume.path_edits import PathEditor, is_directory_error, not_directory_error
from cbfs.zeros import data_runs

CHUNK_SIZE = 2**20
MAX_STREAM_SIZE = 2**40
"""Zeros count against no quota, so an endless source of them needs a limit of its own."""

_SMALL_CHUNK = 64 * 1024

Sink = Callable[[int, bytes], list[Extent]]
"""Stores the bytes at an offset of a file, and returns their extents."""


class Importer:
    """`progress` counts every byte that is read. `sink` gets the data without its runs of zeros."""

    def __init__(
        self, draft: Draft, sink: Sink, progress: Callable[[int], None], numbering: Numbering, now_ns: int
    ) -> None:
        self._draft = draft
        self._sink = sink
        self._progress = progress
        self._numbering = numbering
        self._now_ns = now_ns
        self._editor = PathEditor(draft, numbering, now_ns)
        self._hard_links: dict[tuple[int, int], int] = {}

    def put_stream(self, names: Names, chunks: Iterable[bytes], mode: int | None, mtime_ns: int | None) -> None:
        link = self._link(names)
        old = self._replaceable(link)
        extents, size = self._store(_stream_ranges(chunks))
        if mode is None:
            mode = old.mode if old and stat.S_ISREG(old.mode) else 0o644
        mtime = self._now_ns if mtime_ns is None else clamp_time(mtime_ns)
        inode = Inode(0, stat.S_IFREG | stat.S_IMODE(mode), SELF, SELF, mtime, mtime, self._now_ns, size=size)
        self._install(link, inode, extents)

    def put_extents(self, names: Names, extents: list[Extent], size: int) -> None:
        """A file that is there keeps its attributes and its other hard links, as with `open(2)`."""
        link, now = self._link(names), self._now_ns
        if (old := self._replaceable(link)) and old.is_regular:
            changed = old._replace(size=size, allocated=extent_lists.allocated(extents), version=new_version())
            self._draft.change(old, changed._replace(mtime_ns=now, ctime_ns=now))
            self._draft.set_content(old.number, extents)
        else:
            self._install(link, Inode(0, stat.S_IFREG | 0o644, SELF, SELF, now, now, now, size=size), extents)

    def put_path(self, path: PathLike, local: bytes) -> None:
        """`path` is the name that `local` gets. If it ends in `/`, or a file meets a directory, it goes inside.

        A directory is merged into one that is there. `local` itself is followed if it is a symlink.
        """
        try:
            status = os.stat(local)
        except (FileNotFoundError, NotADirectoryError):
            raise NotFoundError(f"{printable(local)} does not exist on this machine") from None
        names = split_path(path)
        there = find(self._draft, names)
        if os.fsencode(path).endswith(b"/") or (there and there.is_directory and not stat.S_ISDIR(status.st_mode)):
            names += own_name(local)
        if stat.S_ISDIR(status.st_mode):
            self._put_directory(names, local)
        elif stat.S_ISREG(status.st_mode):
            self._put_file(self._link(names), None, local, status)
        else:
            with open(local, "rb") as stream:
                self.put_stream(names, iter(lambda: stream.read(CHUNK_SIZE), b""), None, None)

    def _link(self, names: Names) -> Link:
        if not names:
            raise InvalidError("a file needs a name in the volume")
        return Link(self._editor.make_directories(names[:-1]).number, names[-1])

    def _put_directory(self, names: Names, local: bytes) -> None:
        top = LocalDirectory(None, local)
        pending = [(top, self._editor.make_directories(names).number)]
        visited = []
        with Cursor(top, os.O_RDONLY) as cursor:
            while pending:
                directory, number = pending.pop()
                descriptor, name = cursor.enter(directory), b""
                if directory.parent:
                    number = self._subdirectory(Link(number, directory.name))
                try:
                    if names or directory.parent:
                        visited.append((number, self._describe(os.fstat(descriptor), _user_xattrs(descriptor))))
                    for name in sorted(map(os.fsencode, os.listdir(descriptor))):
                        status = os.lstat(name, dir_fd=descriptor)
                        if stat.S_ISDIR(status.st_mode):
                            pending.append((LocalDirectory(directory, name), number))
                        else:
                            self._put_file(Link(number, name), descriptor, name, status)
                except OSError as error:
                    error.filename = directory.path(name)
                    raise
        # Filling a directory changes its time, so attributes come last.
        for number, new in visited:
            old = required(self._draft, number)
            self._draft.change(old, new._replace(number=number, links=old.links, subdirectories=old.subdirectories))

    def _subdirectory(self, link: Link) -> int:
        there = child_of(self._draft, *link) or new_directory(
            self._draft, required(self._draft, link.parent), link.name, self._numbering, self._now_ns
        )
        if not there.is_directory:
            raise not_directory_error((path_of(self._draft, link),))
        return there.number

    def _describe(self, status: os.stat_result, xattrs: tuple[Xattr, ...]) -> Inode:
        uid, gid = stored_id(status.st_uid, os.geteuid()), stored_id(status.st_gid, os.getegid())
        times = clamp_time(status.st_atime_ns), clamp_time(status.st_mtime_ns), self._now_ns
        return Inode(0, status.st_mode, uid, gid, *times, device=status.st_rdev, xattrs=xattrs)

    def _put_file(self, link: Link, directory: int | None, name: bytes, status: os.stat_result) -> None:
        """With no `directory`, `name` is the path that the user gave, and only that is followed if it is a symlink."""
        old = self._replaceable(link)
        identity = (status.st_dev, status.st_ino)
        linked = self._draft.inode(self._hard_links.get(identity, 0)) if status.st_nlink > 1 else None
        if linked and len(linked.links) < MAX_LINKS:
            self._remove(old, link)
            add_link(self._draft, linked, required(self._draft, link.parent), link.name, self._now_ns)
            return
        extents, size, xattrs = list[Extent](), 0, tuple[Xattr, ...]()
        if stat.S_ISLNK(status.st_mode):
            target = os.readlink(name, dir_fd=directory)
            extents, size = extent_lists.inline(target), len(target)
        elif stat.S_ISREG(status.st_mode):
            descriptor = os.open(name, os.O_RDONLY | (0 if directory is None else os.O_NOFOLLOW), dir_fd=directory)
            try:
                xattrs = _user_xattrs(descriptor)
                extents, size = self._store(_data_ranges(descriptor, status))
            finally:
                os.close(descriptor)
            size = max(size, status.st_size if _is_sparse(status) else 0)
        number = self._install(link, self._describe(status, xattrs)._replace(size=size), extents)
        if status.st_nlink > 1:
            self._hard_links[identity] = number

    def _store(self, ranges: Iterator[tuple[int, bytes]]) -> tuple[list[Extent], int]:
        """Also returns where the last range ends."""
        first, second = next(ranges, (0, b"")), next(ranges, None)
        if second is None and first[0] == 0 and len(first[1]) <= INLINE_LIMIT:
            return extent_lists.inline(first[1]), len(first[1])
        extents, end = list[Extent](), 0
        for offset, data in chain([first], [second] if second else [], ranges):
            self._progress(len(data))
            end = offset + len(data)
            for start, run in data_runs(offset, data):
                # A hole may go on a little way into this range.
                is_after_hole = start == offset and start > (extents[-1].end if extents else 0)
                if kept := run.lstrip(b"\0") if is_after_hole else run:
                    for extent in self._sink(start + len(run) - len(kept), kept):
                        extent_lists.append(extents, extent)
        return extents, end

    def _replaceable(self, link: Link) -> Inode | None:
        old = child_of(self._draft, *link)
        if old and old.is_directory:
            raise is_directory_error((path_of(self._draft, link),))
        return old

    def _remove(self, old: Inode | None, link: Link) -> None:
        if old:
            remove_link(self._draft, old, required(self._draft, link.parent), link.name, self._now_ns)

    def _install(self, link: Link, inode: Inode, extents: list[Extent]) -> int:
        """A file with one name is rewritten in place, so that a mount that has it open sees the new bytes."""
        old = self._replaceable(link)
        inode = inode._replace(version=new_version(), allocated=extent_lists.allocated(extents))
        if old and len(old.links) == 1 and stat.S_ISREG(old.mode) and stat.S_ISREG(inode.mode):
            inode = inode._replace(number=old.number, links=old.links)
            self._draft.change(old, inode)
        else:
            self._remove(old, link)
            inode = inode._replace(number=self._numbering.next(self._draft))
            add_link(self._draft, inode, required(self._draft, link.parent), link.name, self._now_ns)
        self._draft.set_content(inode.number, extents)
        return inode.number


def own_name(local: bytes) -> Names:
    """The last name in a local path. `.` and `..` have none, so what they hold is copied, as `cp -r` does."""
    name = os.path.basename(local.rstrip(b"/"))
    return () if name in (b"", b".", b"..") else (name,)


def _stream_ranges(chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Small chunks are joined, or a run of zeros would never be seen whole."""
    offset, pending = 0, bytearray()
    for chunk in chunks:
        if not isinstance(chunk, bytes | bytearray | memoryview):
            raise InvalidError(f"a source must give bytes, not {type(chunk).__name__}; open files with 'rb'")
        data = bytes(chunk)
        if pending or len(data) < _SMALL_CHUNK:
            pending += data
            if len(pending) < _SMALL_CHUNK:
                continue
            data, pending = bytes(pending), bytearray()
        if offset + len(data) > MAX_STREAM_SIZE:
            raise CapacityError(f"a stream may be at most {size_text(MAX_STREAM_SIZE)} long; put it from a file")
        yield offset, data
        offset += len(data)
    if pending:
        yield offset, bytes(pending)


def _is_sparse(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and status.st_size > CHUNK_SIZE and status.st_blocks * 512 < status.st_size


def _data_ranges(descriptor: int, status: os.stat_result) -> Iterator[tuple[int, bytes]]:
    offset, sparse = 0, _is_sparse(status)
    while True:
        length = CHUNK_SIZE
        if sparse:
            try:
                offset = os.lseek(descriptor, offset, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                return
            length = min(length, os.lseek(descriptor, offset, os.SEEK_HOLE) - offset)
        if not (data := os.pread(descriptor, length, offset)):
            return
        yield offset, data
        offset += len(data)


def _user_xattrs(descriptor: int) -> tuple[Xattr, ...]:
    """Only regular files and directories can have these."""
    try:
        names = sorted(os.fsencode(name) for name in os.listxattr(descriptor))
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
            raise
        return ()
    return tuple(Xattr(name, os.getxattr(descriptor, name)) for name in names if name.startswith(b"user."))
