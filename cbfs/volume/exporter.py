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
from cbfs.volume.local_tree import Cursor, LocalDirectory
from cbfs.volume.repository import Repository

_MAX_SYMLINKS = 40

_Entries = list[tuple[Inode, LocalDirectory, bytes]]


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
        self._hard_links: dict[int, tuple[LocalDirectory, bytes]] = {}
        self._temporary_name = b".cbfs-" + os.urandom(8).hex().encode()

    def export(self, inode: Inode, local: bytes) -> None:
        if inode.is_directory:
            self._tree(inode, local)
        elif os.path.exists(local) and not os.path.isfile(local) and not os.path.isdir(local):
            # A device or a pipe is written to, never replaced.
            with open(local, "wb") as stream:
                stream.writelines(file_chunks(self._repository, self._view, inode))
        else:
            above, name = os.path.split(_followed(local))
            directory = LocalDirectory(None, above or b".")
            with Cursor(directory, os.O_PATH) as cursor:
                read = ReadAhead(self._repository, self._view.content(inode.number))
                self._file(inode, directory, name, read, cursor, cursor)

    def _tree(self, inode: Inode, local: bytes) -> None:
        """A file that cannot be read does not stop the others."""
        top, is_new, unreadable = LocalDirectory(None, local), not os.path.isdir(local), []
        os.makedirs(local, exist_ok=True)
        with Cursor(top, os.O_PATH) as cursor, Cursor(top, os.O_PATH) as link_sources:
            directories, files = self._make_directories(inode, top, cursor)
            # Files were packed in the order of their numbers, so this order fetches each pack once.
            files.sort(key=lambda file: file[0].number)
            read = ReadAhead(
                self._repository, (extent for child, _, _ in files for extent in self._view.content(child.number))
            )
            for child, directory, name in files:
                try:
                    self._file(child, directory, name, read, cursor, link_sources)
                except IntegrityError as error:
                    unreadable.append(f"{printable(directory.path(name))}: {error}")
            for child, directory, name in reversed(directories):
                with directory.naming_errors(name):
                    _set_directory_attributes(cursor.enter(directory), name, child)
            if is_new:
                _set_attributes(local, inode)
        if unreadable:
            raise IntegrityError(f"{counted(len(unreadable), 'file')} could not be read; the first is {unreadable[0]}")

    def _make_directories(self, inode: Inode, top: LocalDirectory, cursor: Cursor) -> tuple[_Entries, _Entries]:
        """Returns them, each before what it holds, and everything else in the tree."""
        directories: _Entries = []
        files: _Entries = []
        above = [top]
        for names, child in walk(self._view, inode):
            del above[len(names) :]
            directory, name = above[-1], names[-1]
            if name in (b"", b".", b"..") or b"/" in name:
                raise IntegrityError(f"the manifest holds the impossible name {printable(name)}")
            (directories if child.is_directory else files).append((child, directory, name))
            if child.is_directory:
                _make_directory(cursor.enter(directory), directory, name)
                above.append(LocalDirectory(directory, name))
        return directories, files

    def _file(
        self, inode: Inode, directory: LocalDirectory, name: bytes, read: ReadAhead, cursor: Cursor, sources: Cursor
    ) -> None:
        here, temporary = cursor.enter(directory), self._temporary_name
        try:
            if linked := self._hard_links.get(inode.number):
                os.link(
                    linked[1], temporary, src_dir_fd=sources.enter(linked[0]), dst_dir_fd=here, follow_symlinks=False
                )
            else:
                self._create(inode, here, temporary, read)
            os.replace(temporary, name, src_dir_fd=here, dst_dir_fd=here)
        except BaseException as error:
            with suppress(OSError):
                os.unlink(temporary, dir_fd=here)
            if isinstance(error, IsADirectoryError):
                raise ConflictError(
                    f"{printable(directory.path(name))} is a directory, and the volume has a file by that name"
                ).with_errno(errno.EISDIR) from None
            if isinstance(error, OSError):
                error.filename = directory.path(name)
            raise
        if len(inode.links) > 1:
            self._hard_links[inode.number] = directory, name

    def _create(self, inode: Inode, directory: int, name: bytes, read: ReadAhead) -> None:
        if stat.S_ISLNK(inode.mode):
            os.symlink(b"".join(file_chunks(self._repository, self._view, inode)), name, dir_fd=directory)
            _set_attributes(_through(directory, name), inode)
        elif stat.S_ISREG(inode.mode):
            extents = self._view.content(inode.number)
            descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=directory)
            try:
                for extent in extents:
                    write_all(descriptor, read(extent), extent.offset)
                    self._progress(extent.length)
                if inode.allocated < inode.size:
                    os.ftruncate(descriptor, inode.size)
                    self._progress(inode.size - inode.allocated)
                _set_attributes(descriptor, inode)
            finally:
                os.close(descriptor)
        else:
            os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.device, dir_fd=directory)
            _set_attributes(_through(directory, name), inode)


def _followed(path: bytes) -> bytes:
    """Where a symlink leads. Unlike `realpath` it leaves a path relative, and so short in any working directory."""
    for _ in range(_MAX_SYMLINKS):
        if not os.path.islink(path):
            return path if os.path.basename(path) else os.path.realpath(path)
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)


def _through(directory: int, name: bytes) -> bytes:
    """A short path for an entry of an open directory. `setxattr` has no form that takes the two apart."""
    return b"/proc/self/fd/%d/%s" % (directory, name)


def _make_directory(descriptor: int, parent: LocalDirectory, name: bytes) -> None:
    with parent.naming_errors(name):
        try:
            os.mkdir(name, 0o700, dir_fd=descriptor)
        except FileExistsError:
            if not stat.S_ISDIR(os.lstat(name, dir_fd=descriptor).st_mode):
                message = f"{printable(parent.path(name))} is not a directory, and the volume has one by that name"
                raise ConflictError(message).with_errno(errno.ENOTDIR) from None


def _set_directory_attributes(parent: int, name: bytes, inode: Inode) -> None:
    """By its descriptor, since `chmod` would follow a symlink that had taken its place."""
    descriptor = os.open(name, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    try:
        _set_attributes(b"/proc/self/fd/%d" % descriptor, inode)
    finally:
        os.close(descriptor)


def _set_attributes(target: bytes | int, inode: Inode) -> None:
    """`target` is a path, or an open file, which saves the kernel from looking the path up again."""
    follow = isinstance(target, int) or inode.is_directory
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
