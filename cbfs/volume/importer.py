"""Copying streams and local trees into a draft. Runs in a worker thread."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from cbfs.errors import ConflictError, InvalidError, NotFoundError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import INLINE_LIMIT, Extent
from cbfs.manifest.inode import MAX_LINKS, SELF, Inode, Xattr, clamp_time, new_version, stored_id
from cbfs.manifest.links import add_link, child_of, remove_link, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, find, make_directories, show, split_path
from cbfs.text import printable

CHUNK_SIZE = 2**20

Sink = Callable[[int, bytes], list[Extent]]
"""Keeps the bytes found at an offset of a file, and says where it put them."""


class Importer:
    def __init__(self, draft: Draft, sink: Sink, numbering: Numbering, now_ns: int) -> None:
        self._draft = draft
        self._sink = sink
        self._numbering = numbering
        self._now_ns = now_ns
        self._hard_links: dict[tuple[int, int], int] = {}

    def put_stream(self, names: Names, chunks: Iterable[bytes], mode: int | None, mtime_ns: int | None) -> None:
        parent = self._parent(names)
        old = self._replaceable(parent, names)
        size = 0

        def positioned() -> Iterator[tuple[int, bytes]]:
            nonlocal size
            for chunk in chunks:
                if not isinstance(chunk, bytes | bytearray | memoryview):
                    raise InvalidError(f"a source must give bytes, not {type(chunk).__name__}; open files with 'rb'")
                yield size, (data := bytes(chunk))
                size += len(data)

        extents = self._store(positioned())
        if mode is None:
            mode = old.mode if old and stat.S_ISREG(old.mode) else 0o644
        mtime = self._now_ns if mtime_ns is None else clamp_time(mtime_ns)
        inode = Inode(0, stat.S_IFREG | stat.S_IMODE(mode), SELF, SELF, mtime, mtime, self._now_ns, size=size)
        self._install(parent, names, inode, extents)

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
            self._put_directory(names, local, status)
        elif stat.S_ISREG(status.st_mode):
            self._put_file(self._parent(names), names, os.path.realpath(local), status)
        else:
            with open(local, "rb") as stream:
                self.put_stream(names, iter(lambda: stream.read(CHUNK_SIZE), b""), None, None)

    def _parent(self, names: Names) -> int:
        if not names:
            raise InvalidError("a file needs a name in the volume")
        return make_directories(self._draft, names[:-1], self._numbering, self._now_ns).number

    def _put_directory(self, top: Names, top_local: bytes, top_status: os.stat_result) -> None:
        pending = [(top, top_local, top_status)]
        visited = []
        while pending:
            names, local, status = pending.pop()
            number = make_directories(self._draft, names, self._numbering, self._now_ns).number
            visited += [(number, local, status)] if names else []
            for name in sorted(os.listdir(local)):
                child_local = os.path.join(local, name)
                child = os.lstat(child_local)
                if stat.S_ISDIR(child.st_mode):
                    pending.append(((*names, name), child_local, child))
                else:
                    self._put_file(number, (*names, name), child_local, child)
        # Filling a directory changes its time, so attributes come last.
        for number, local, status in visited:
            old = required(self._draft, number)
            new = self._describe(local, status)
            self._draft.change(old, new._replace(number=number, links=old.links, subdirectories=old.subdirectories))

    def _describe(self, local: bytes, status: os.stat_result) -> Inode:
        uid, gid = stored_id(status.st_uid, os.geteuid()), stored_id(status.st_gid, os.getegid())
        times = clamp_time(status.st_atime_ns), clamp_time(status.st_mtime_ns), self._now_ns
        return Inode(0, status.st_mode, uid, gid, *times, device=status.st_rdev, xattrs=_user_xattrs(local))

    def _put_file(self, parent: int, names: Names, local: bytes, status: os.stat_result) -> None:
        old = self._replaceable(parent, names)
        identity = (status.st_dev, status.st_ino)
        twin = self._draft.inode(self._hard_links.get(identity, 0)) if status.st_nlink > 1 else None
        if twin and len(twin.links) < MAX_LINKS:
            self._remove(old, parent, names[-1])
            add_link(self._draft, twin, required(self._draft, parent), names[-1], self._now_ns)
            return
        inode = self._describe(local, status)
        extents: list[Extent] = []
        if stat.S_ISLNK(status.st_mode):
            extents = extent_lists.inline(os.readlink(local))
        elif stat.S_ISREG(status.st_mode):
            with open(local, "rb", buffering=0) as file:
                extents = self._store(_data_ranges(file.fileno(), status))
        size = max(extents[-1].end if extents else 0, status.st_size if _is_sparse(status) else 0)
        number = self._install(parent, names, inode._replace(size=size), extents)
        if status.st_nlink > 1:
            self._hard_links[identity] = number

    def _store(self, ranges: Iterator[tuple[int, bytes]]) -> list[Extent]:
        first, second = next(ranges, (0, b"")), next(ranges, None)
        if second is None and first[0] == 0 and len(first[1]) <= INLINE_LIMIT:
            return extent_lists.inline(first[1])
        extents: list[Extent] = []
        for offset, data in chain([first], [second] if second else [], ranges):
            for extent in self._sink(offset, data):
                extent_lists.append(extents, extent)
        return extents

    def _replaceable(self, parent: int, names: Names) -> Inode | None:
        old = child_of(self._draft, parent, names[-1])
        if old and old.is_directory:
            raise ConflictError(f"{show(names)} is a directory in the volume; remove it or choose another path")
        return old

    def _remove(self, old: Inode | None, parent: int, name: bytes) -> None:
        if old:
            remove_link(self._draft, old, required(self._draft, parent), name, self._now_ns)

    def _install(self, parent: int, names: Names, inode: Inode, extents: list[Extent]) -> int:
        """A file with one name is rewritten in place, so that a mount that has it open sees the new bytes."""
        old = self._replaceable(parent, names)
        inode = inode._replace(version=new_version(), allocated=extent_lists.allocated(extents))
        if old and len(old.links) == 1 and stat.S_ISREG(old.mode) and stat.S_ISREG(inode.mode):
            inode = inode._replace(number=old.number, links=old.links)
            self._draft.change(old, inode)
        else:
            self._remove(old, parent, names[-1])
            inode = inode._replace(number=self._numbering.next(self._draft))
            add_link(self._draft, inode, required(self._draft, parent), names[-1], self._now_ns)
        self._draft.set_content(inode.number, extents)
        return inode.number


def own_name(local: bytes) -> Names:
    """The last name in a local path. `.` and `..` have none, so what they hold is copied, as `cp -r` does."""
    name = os.path.basename(local.rstrip(b"/"))
    return () if name in (b"", b".", b"..") else (name,)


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


def _user_xattrs(local: bytes) -> tuple[Xattr, ...]:
    try:
        names = sorted(os.fsencode(name) for name in os.listxattr(local, follow_symlinks=False))
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
            raise
        return ()
    return tuple(Xattr(name, os.getxattr(local, name)) for name in names if name.startswith(b"user."))
