"""A volume's files, by path."""

import builtins
import os
import stat
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import BinaryIO, TypeVar

import trio

from cbfs.chain.names import check_message
from cbfs.chain.records import StorageCommitment
from cbfs.errors import CapacityError, ConflictError, InvalidError
from cbfs.ids import CommitId, Digest
from cbfs.immutable import immutable
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode, shown_id
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, split_path
from cbfs.text import size_text
from cbfs.volume.catalog import Commit
from cbfs.volume.compaction import Compaction, compact
from cbfs.volume.exporter import Exporter, file_chunks
from cbfs.volume.importer import CHUNK_SIZE, Importer
from cbfs.volume.packer import PackKind
from cbfs.volume.publish import Publisher
from cbfs.volume.rebalancing import Rebalancing, rebalance
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up
from cbfs.volume.verify import Verification, verify

T = TypeVar("T")

Progress = Callable[[int], None]
"""Told how many more bytes have moved. It may be called from a worker thread."""

Source = bytes | bytearray | memoryview | BinaryIO | Iterable[bytes]


def no_progress(_: int) -> None:
    pass


def cancellable(progress: Progress) -> Progress:
    """For a worker thread, which then ends at its next report if its task has been cancelled."""

    def report(count: int) -> None:
        trio.from_thread.check_cancelled()
        progress(count)

    return report


@immutable
class Entry:
    """`path` is from the volume's root, decoded as `os.fsdecode` does. `mode` includes the file's type."""

    path: str
    mode: int
    size: int
    mtime_ns: int
    uid: int
    gid: int
    inode: int

    @classmethod
    def of(cls, names: Names, inode: Inode) -> "Entry":
        owner = shown_id(inode.uid, os.geteuid()), shown_id(inode.gid, os.getegid())
        return cls(os.fsdecode(b"/".join(names)), inode.mode, inode.size, inode.mtime_ns, *owner, inode.number)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)


@immutable
class Committed:
    number: int
    root: Digest


def check_quota(volume: StorageCommitment, file_bytes: int, added_bytes: int) -> None:
    if added_bytes > 0 and file_bytes + added_bytes > volume.quota_bytes:
        raise CapacityError(f"volume {volume.volume_name} would pass its quota of {size_text(volume.quota_bytes)}")


class Volume:
    """Reads see the commit that was opened, with this object's own changes on top.

    Others see the changes after `commit`. A call that fails changes nothing.
    """

    def __init__(self, repository: Repository, commit: Commit, *, read_only: bool = False) -> None:
        self.repository = repository
        self._read_only = read_only
        self._numbering = Numbering()
        # Reads go on during a put, whose source may be reading this very volume.
        self._changing = trio.Lock()
        self._draft_lock = trio.Lock()
        self._packer_lock = threading.Lock()
        self._start_from(commit)

    def _start_from(self, commit: Commit) -> None:
        self._base = commit
        self._draft = Draft(self.repository.snapshot(commit))
        self._uploader = self.repository.uploader()
        self._packer = self._uploader.packer(PackKind.DATA)
        self._publisher = Publisher(
            self.repository, self._draft, commit.head.revision, CommitId.random(), self.repository.read_extent
        )

    @property
    def info(self) -> StorageCommitment:
        return self.repository.volume

    @property
    def head(self) -> Committed:
        return Committed(self._base.number, self._base.head.revision.root)

    async def _read(self, action: Callable[[Draft], T], *, content: bool = False) -> T:
        async with self._draft_lock:
            if content:
                await self._send_data()
            return await trio.to_thread.run_sync(action, self._draft)

    async def _send_data(self) -> None:
        def flush() -> None:
            with self._packer_lock:
                self._packer.flush()

        await trio.to_thread.run_sync(flush)
        await self._uploader.drain()

    async def edit(self, action: Callable[[Draft], object]) -> None:
        """Runs `action` in a thread, on a draft whose changes are kept only if it returns."""
        if self._read_only:
            raise InvalidError("the volume was opened read-only")
        async with self._changing:
            if self._publisher.in_doubt:
                raise ConflictError("the last commit got no answer; call commit again before changing more")
            trial = Draft(self._draft)
            await trio.to_thread.run_sync(action, trial)
            check_quota(self.info, self._base.head.revision.file_bytes + self._draft.added_bytes, trial.added_bytes)
            async with self._draft_lock:
                self._draft.absorb(trial)

    async def _import(self, action: Callable[[Importer], None], progress: Progress) -> None:
        sunk = 0

        def sink(offset: int, data: bytes) -> builtins.list[Extent]:
            nonlocal sunk
            sunk += len(data)
            # What it replaces is not known yet, so only a source larger than the whole quota stops early.
            check_quota(self.info, 0, sunk)
            with self._packer_lock:
                return self._packer.add_extents(offset, data)

        await self.edit(
            lambda draft: action(Importer(draft, sink, cancellable(progress), self._numbering, time.time_ns()))
        )

    async def put(
        self,
        path: PathLike,
        source: Source,
        *,
        mode: int | None = None,
        mtime_ns: int | None = None,
        progress: Progress = no_progress,
    ) -> None:
        """Stores bytes, a binary file or an iterable of chunks at `path`, making directories on the way."""
        names, chunks = split_path(path), source_chunks(source)
        if not isinstance(mtime_ns, int | None) or (mode is not None and mode not in range(0o200000)):
            raise InvalidError("mode and mtime_ns are whole numbers, such as 0o644 and time.time_ns()")
        await self._import(lambda importer: importer.put_stream(names, chunks, mode, mtime_ns), progress)

    async def upload(self, local: PathLike, path: PathLike = "/", *, progress: Progress = no_progress) -> None:
        """Copies a local file or tree to `path`, or into it if it ends in `/`. Modes, times and links are kept."""
        await self._import(lambda importer: importer.put_path(path, os.fsencode(local)), progress)

    async def stream(self, path: PathLike) -> AsyncIterator[bytes]:
        """Yields a file's bytes, a MiB at a time."""
        names = split_path(path)

        def begin(draft: Draft) -> Iterable[bytes]:
            inode = paths.resolve(draft, names)
            if not stat.S_ISREG(inode.mode):
                raise InvalidError(f"{paths.show(names)} is not a regular file")
            return file_chunks(self.repository, draft, inode)

        chunks = iter(await self._read(begin, content=True))
        while chunk := await trio.to_thread.run_sync(next, chunks, b""):
            yield chunk

    async def get(self, path: PathLike) -> bytes:
        return b"".join([chunk async for chunk in self.stream(path)])

    async def download(self, path: PathLike, local: PathLike, *, progress: Progress = no_progress) -> None:
        """Copies a file or tree to `local`. A directory is merged into one that is there."""
        report = cancellable(progress)

        def export(draft: Draft) -> None:
            Exporter(self.repository, draft, report).export(paths.resolve(draft, split_path(path)), os.fsencode(local))

        await self._read(export, content=True)

    async def stat(self, path: PathLike) -> Entry:
        names = split_path(path)
        return Entry.of(names, await self._read(lambda draft: paths.resolve(draft, names)))

    async def list(self, path: PathLike = "", *, recursive: bool = False) -> builtins.list[Entry]:
        """What a directory holds, by name; for anything else, its own entry."""
        names = split_path(path)
        return await self._read(lambda draft: [Entry.of(*item) for item in paths.listing(draft, names, recursive)])

    async def remove(self, path: PathLike, *, recursive: bool = False) -> None:
        names = split_path(path)
        if not names:
            raise InvalidError("the volume's root cannot be removed; name something in it")

        def remove(draft: Draft) -> None:
            inode = paths.resolve(draft, names)
            if not recursive and inode.is_directory and any(draft.children(inode.number)):
                raise ConflictError(f"{paths.show(names)} is a directory that is not empty; remove it recursively (-r)")
            paths.remove_tree(draft, paths.resolve(draft, names[:-1]), names[-1], time.time_ns())

        await self.edit(remove)

    async def commit(self, message: str = "") -> Committed:
        """Publishes the changes, merged with any that others made, and moves on to the latest commit."""
        async with self._changing, self._draft_lock:
            await self._send_data()
            self._start_from((await self._publisher.publish(self._uploader, check_message(message))).commit)
            if self.repository.waiting_changes:
                self._start_from(await catch_up(self.repository))
            return self.head

    async def compact(self, *, progress: Progress = no_progress) -> Compaction:
        """Commits the live bytes of sparse packs anew, if enough is to be gained. No file changes."""
        return await compact(self.repository, progress)

    async def rebalance(self, *, progress: Progress = no_progress) -> Rebalancing:
        return await rebalance(self.repository, progress)

    async def verify(self, *, repair: bool = False, progress: Progress = no_progress) -> Verification:
        return await verify(self.repository, repair, progress)


def source_chunks(source: Source) -> Iterable[bytes]:
    if isinstance(source, str):
        raise InvalidError("put takes bytes, a binary file or chunks of bytes; for a local path use upload")
    if isinstance(source, bytes | bytearray | memoryview):
        view = memoryview(source).cast("B")
        return (bytes(view[start : start + CHUNK_SIZE]) for start in range(0, len(view), CHUNK_SIZE))
    read = getattr(source, "read", None)
    return iter(lambda: read(CHUNK_SIZE), b"") if read else source
