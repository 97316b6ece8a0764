"""Copying files and trees out of a view. Runs in a worker thread."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import trio

from cbfs.durable import write_all
from cbfs.errors import ConflictError, IntegrityError
from cbfs.manifest.extents import Extent, Stored, chunks
from cbfs.manifest.inode import SELF, Inode
from cbfs.manifest.paths import walk
from cbfs.manifest.snapshot import View
from cbfs.text import counted, printable
from cbfs.volume.repository import Repository


class ReadAhead:
    """Reads extents in the order given, while the objects after them are being fetched."""

    def __init__(self, repository: Repository, extents: Iterable[Extent]) -> None:
        sources = (extent.source for extent in extents)
        self._objects = list(dict.fromkeys(source.object_id for source in sources if isinstance(source, Stored)))
        self._unreached = {object_id: place for place, object_id in enumerate(self._objects[:-1])}
        self._repository = repository

    def __call__(self, extent: Extent) -> bytes:
        place = self._unreached.pop(extent.source.object_id, None) if isinstance(extent.source, Stored) else None
        if place is not None:
            reader = self._repository.reader
            trio.from_thread.run_sync(reader.prefetch, self._objects[place : place + reader.read_ahead_objects + 1])
        return self._repository.read_extent(extent)


def file_chunks(repository: Repository, view: View, inode: Inode) -> Iterator[bytes]:
    extents = view.content(inode.number)
    return chunks(extents, inode.size, ReadAhead(repository, extents))


class Exporter:
    """Each file appears whole or not at all, and nothing is written through a symlink below the target."""

    def __init__(self, repository: Repository, view: View, progress: Callable[[int], None]) -> None:
        self._repository = repository
        self._view = view
        self._progress = progress
        self._hard_links: dict[int, bytes] = {}
        self._draft_name = b".cbfs-" + os.urandom(8).hex().encode()

    def export(self, inode: Inode, local: bytes) -> None:
        if inode.is_directory:
            self._tree(inode, local)
        elif os.path.exists(local) and not os.path.isfile(local) and not os.path.isdir(local):
            # A device or a pipe is written to, never replaced.
            with open(local, "wb") as stream:
                stream.writelines(file_chunks(self._repository, self._view, inode))
        else:
            self._file(inode, os.path.realpath(local), ReadAhead(self._repository, self._view.content(inode.number)))

    def _tree(self, inode: Inode, local: bytes) -> None:
        """A file that cannot be read does not stop the others."""
        directories = [] if os.path.isdir(local) else [(local, inode)]
        os.makedirs(local, exist_ok=True)
        files, unreadable = [], []
        for names, child in walk(self._view, inode):
            if names[-1] in (b"", b".", b"..") or b"/" in names[-1]:
                raise IntegrityError(f"the manifest holds the impossible name {printable(names[-1])}")
            path = b"/".join((local, *names))
            if child.is_directory:
                _make_directory(path)
                directories.append((path, child))
            else:
                files.append((path, child))
        # Files were packed in the order of their numbers, so this order fetches each pack once.
        files.sort(key=lambda file: file[1].number)
        read = ReadAhead(
            self._repository, (extent for _, child in files for extent in self._view.content(child.number))
        )
        for path, child in files:
            try:
                self._file(child, path, read)
            except IntegrityError as error:
                unreadable.append(f"{printable(path)}: {error}")
        for path, child in reversed(directories):
            _set_attributes(path, child)
        if unreadable:
            raise IntegrityError(f"{counted(len(unreadable), 'file')} could not be read; the first is {unreadable[0]}")

    def _file(self, inode: Inode, path: bytes, read: ReadAhead) -> None:
        draft = path[: path.rindex(b"/") + 1] + self._draft_name
        try:
            if inode.number in self._hard_links:
                os.link(self._hard_links[inode.number], draft, follow_symlinks=False)
            else:
                self._create(inode, draft, read)
            os.replace(draft, path)
        except BaseException as error:
            with suppress(OSError):
                os.unlink(draft)
            if isinstance(error, IsADirectoryError):
                raise ConflictError(
                    f"{printable(path)} is a directory, and the volume has a file by that name"
                ) from None
            if isinstance(error, OSError):
                error.filename = path
            raise
        if len(inode.links) > 1:
            self._hard_links[inode.number] = path

    def _create(self, inode: Inode, path: bytes, read: ReadAhead) -> None:
        if stat.S_ISLNK(inode.mode):
            os.symlink(b"".join(file_chunks(self._repository, self._view, inode)), path)
            _set_attributes(path, inode)
        elif stat.S_ISREG(inode.mode):
            extents = self._view.content(inode.number)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            try:
                for extent in extents:
                    write_all(descriptor, read(extent), extent.offset)
                    self._progress(extent.length)
                if inode.allocated < inode.size:
                    os.ftruncate(descriptor, inode.size)
                _set_attributes(descriptor, inode)
            finally:
                os.close(descriptor)
        else:
            os.mknod(path, stat.S_IFMT(inode.mode) | 0o600, inode.device)
            _set_attributes(path, inode)


def _make_directory(path: bytes) -> None:
    try:
        os.mkdir(path, 0o700)
    except FileExistsError:
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            raise ConflictError(f"{printable(path)} is not a directory, and the volume has one by that name") from None


def _set_attributes(target: bytes | int, inode: Inode) -> None:
    """`target` is a path, or an open file, which saves the kernel from looking the path up again."""
    follow = isinstance(target, int)
    if (inode.uid, inode.gid) != (SELF, SELF) and os.geteuid() == 0:
        os.chown(target, *(-1 if owner == SELF else owner for owner in (inode.uid, inode.gid)), follow_symlinks=follow)
    for name, value in inode.xattrs:
        try:
            if name.startswith(b"user."):
                os.setxattr(target, name, value, follow_symlinks=follow)
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
    if not stat.S_ISLNK(inode.mode):
        os.chmod(target, stat.S_IMODE(inode.mode))
    os.utime(target, ns=(inode.atime_ns, inode.mtime_ns), follow_symlinks=follow)
