"""A volume's files, by path."""

import builtins
import errno
import os
import threading
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any, SupportsIndex, TypeVar, overload

import trio

from cbfs.boundary import Boundary, CallLock, public
from cbfs.chain.names import check_message
from cbfs.chain.quota import check_quota
from cbfs.chain.records import StorageCommitment
from cbfs.errors import ConflictError, InvalidError
from cbfs.ids import CommitId
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, split_path
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Commit
from cbfs.volume.compaction import Compaction, compact
from cbfs.volume.entries import Committed, Entry
from cbfs.volume.exporter import Exporter
from cbfs.volume.file_content import EditedContent, FileContent
from cbfs.volume.file_objects import AsyncFile, BinaryMode, OpenMode, TextMode
from cbfs.volume.globbing import glob
from cbfs.volume.importer import CHUNK_SIZE, Importer
from cbfs.volume.packer import PackKind
from cbfs.volume.path_edits import PathEditor, check_regular, exists_error, not_directory_error
from cbfs.volume.progress import Progress, cancellable, no_progress
from cbfs.volume.publish import Publisher
from cbfs.volume.rebalancing import Rebalancing, rebalance
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up
from cbfs.volume.sources import Source, source_chunks
from cbfs.volume.uploader import Uploader
from cbfs.volume.verify import Verification, verify

__all__ = ["Committed", "Entry", "Volume"]

T = TypeVar("T")


class Volume:
    """Reads see the commit that was opened, with this object's own changes on top.

    Others see the changes after `commit`. A call that fails changes nothing.
    """

    def __init__(
        self, repository: Repository, commit: Commit, *, read_only: bool = False, boundary: Boundary | None = None
    ) -> None:
        self.repository = repository
        self.boundary = boundary
        self._open_for_writing: dict[object, Names] = {}
        self.edit_count = 0
        """How many calls have changed something."""
        self._has_warned = False
        self._read_only = read_only
        self._numbering = Numbering()
        # Reads go on during a put, whose source may be reading this very volume.
        self._changing = CallLock()
        self._draft_lock = CallLock()
        self._packer_lock = threading.Lock()
        self._start_from(commit)
        if boundary:
            boundary.volumes[id(self)] = self

    def __del__(self) -> None:
        if self.boundary:
            self.boundary.warn_of(self)

    def __repr__(self) -> str:
        changes = ", with uncommitted changes" if self.has_changes else ""
        return f"<cbfs volume {self.name} at commit {self.head.number}{changes}>"

    def take_warning(self) -> str | None:
        """What to tell a user who leaves the volume as it is. It is given once."""
        unclosed = builtins.list(self._open_for_writing.values())
        if self._has_warned or not self.boundary or not (unclosed or self.has_changes):
            return None
        self._has_warned = True
        first = f"close {paths.show(unclosed[0])}, which is open for writing, and " if unclosed else ""
        return (
            f"volume {self.name} has uncommitted changes, which are lost; before leaving it, "
            f"{first}call volume.commit() to keep them, or volume.discard() to drop them"
        )

    def _start_from(self, commit: Commit) -> None:
        self._base = commit
        self._draft = Draft(self.repository.snapshot(commit))
        self._uploader = self.repository.uploader()
        self._packer = self._uploader.packer(PackKind.DATA)
        self._publisher = Publisher(
            self.repository, self._draft, commit.head.revision, CommitId.random(), self.repository.read_extent
        )

    @property
    def name(self) -> str:
        """`VOLUME`, or `VOLUME@FORK` for a fork."""
        return self.repository.name

    @property
    def info(self) -> StorageCommitment:
        return self.repository.volume

    @property
    def head(self) -> Committed:
        return Committed(self._base.number, self._base.head.revision.root)

    @property
    def next_commit_id(self) -> CommitId:
        return self._publisher.commit_id

    @property
    def has_changes(self) -> bool:
        """Whether there is anything to commit. A file's changes count from when it is closed."""
        return bool(self._draft.changes)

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

    def _check_writable(self) -> None:
        if self._read_only:
            raise InvalidError("the volume was opened read-only").with_errno(errno.EROFS)

    async def edit(self, action: Callable[[Draft], object]) -> None:
        """Runs `action` in a thread, on a draft whose changes are kept only if it returns."""
        self._check_writable()
        async with self._changing:
            if self._publisher.in_doubt:
                raise ConflictError("the last commit got no answer; call commit again before changing more")
            trial = Draft(self._draft)
            await trio.to_thread.run_sync(action, trial)
            check_quota(self.info, self._base.head.revision.file_bytes + self._draft.added_bytes, trial.added_bytes)
            async with self._draft_lock:
                self._draft.absorb(trial)
                self.edit_count += bool(trial.changes)

    async def _edit_paths(self, action: Callable[[PathEditor], object]) -> None:
        await self.edit(lambda draft: action(PathEditor(draft, self._numbering, time.time_ns())))

    def _pack(self, offset: int, data: bytes) -> builtins.list[Extent]:
        with self._packer_lock:
            return self._packer.add_extents(offset, data)

    async def _import(self, action: Callable[[Importer], None], progress: Progress) -> None:
        total = 0

        def sink(offset: int, data: bytes) -> builtins.list[Extent]:
            nonlocal total
            total += len(data)
            # What it replaces is not known yet, so only a source larger than the whole quota stops early.
            check_quota(self.info, 0, total)
            return self._pack(offset, data)

        await self.edit(
            lambda draft: action(Importer(draft, sink, cancellable(progress), self._numbering, time.time_ns()))
        )

    @public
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

    @public
    async def upload(self, local: PathLike, path: PathLike = "/", *, progress: Progress = no_progress) -> None:
        """Copies a local file or tree to `path`, or into it if it ends in `/`. Modes, times and links are kept."""
        await self._import(lambda importer: importer.put_path(path, os.fsencode(local)), progress)

    async def _content(self, names: Names) -> FileContent:
        def find(draft: Draft) -> FileContent:
            check_regular(inode := paths.resolve(draft, names), names)
            return FileContent(self.repository, self._uploader, draft.content(inode.number), inode.size)

        return await self._read(find, content=True)

    async def _range(self, path: PathLike, offset: int, length: int | None) -> tuple[FileContent, int, int]:
        is_whole = isinstance(offset, SupportsIndex) and isinstance(length, SupportsIndex | None)
        if not is_whole or int(length or 0) < 0:
            raise InvalidError("offset and length are whole numbers of bytes, and length is not negative")
        content = await self._content(split_path(path))
        start = slice(offset, None).indices(content.size)[0]
        return content, start, content.size if length is None else min(content.size, start + int(length))

    @public
    async def stream(self, path: PathLike, *, offset: int = 0, length: int | None = None) -> AsyncIterator[bytes]:
        """Yields what `get` returns, a MiB at a time."""
        content, start, end = await self._range(path, offset, length)
        for position in range(start, end, CHUNK_SIZE):
            await trio.lowlevel.checkpoint()
            yield await content.read(position, min(CHUNK_SIZE, end - position), read_ahead_to=end)

    @public
    async def get(self, path: PathLike, *, offset: int = 0, length: int | None = None) -> bytes:
        """A file's bytes, or at most `length` of them from `offset`. A negative offset counts from the end."""
        return b"".join([chunk async for chunk in self.stream(path, offset=offset, length=length)])

    @overload
    async def open(self, path: PathLike, mode: BinaryMode) -> AsyncFile[bytes]: ...

    @overload
    async def open(
        self,
        path: PathLike,
        mode: TextMode = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> AsyncFile[str]: ...

    @overload
    async def open(self, path: PathLike, mode: str, **options: str | None) -> AsyncFile[Any]: ...

    @public
    async def open(self, path: PathLike, mode: str = "r", **options: str | None) -> AsyncFile[Any]:
        """As the built-in `open`. What is written reaches the volume when the file is closed."""
        checked = OpenMode(mode, **options)
        return AsyncFile(await self.open_content(path, checked), checked, self.boundary)

    async def open_content(self, path: PathLike, mode: OpenMode) -> FileContent:
        """What a file object reads and writes."""
        names, key = split_path(path), object()
        if not mode.writes:
            return await self._content(names)
        self._check_writable()
        if os.fsencode(path).endswith(b"/"):
            raise InvalidError(f"{paths.show(names)}: a file's path cannot end in '/'").with_errno(errno.EISDIR)

        def find(draft: Draft) -> EditedContent:
            PathEditor(Draft(draft), Numbering(), 0).make_directories(names[:-1])
            there = _file_to_write(draft, names, mode)
            if "r" in mode.letters:
                paths.resolve(draft, names)
            original = None if "w" in mode.letters else there
            return EditedContent(
                self.repository,
                self._uploader,
                original,
                draft.content(original.number) if original else (),
                partial(check_quota, self.info, 0),
                partial(self._save, names, mode),
                partial(self._open_for_writing.pop, key),
            )

        content = await self._read(find, content=bool(set(mode.letters) & set("ra")))
        self._open_for_writing[key] = names
        return content

    async def _save(self, names: Names, mode: OpenMode, content: EditedContent) -> None:
        def save(draft: Draft) -> None:
            there = _file_to_write(draft, names, mode)
            appending_to = (draft.content(there.number) if there else ()) if "a" in mode.letters else None
            extents, size = content.final(there, appending_to, self._pack)
            Importer(draft, self._pack, no_progress, self._numbering, time.time_ns()).put_extents(names, extents, size)
            trio.from_thread.run(self._adopt, content.uploader)

        await self.edit(save)

    async def _adopt(self, other: Uploader) -> None:
        """Lets the next commit name the packs that an open file has stored."""
        if other.since_height is not None:
            async with self._draft_lock:
                own = self._uploader
                own.stored |= other.stored
                own.since_height = min(
                    height for height in (own.since_height, other.since_height) if height is not None
                )

    @public
    async def download(self, path: PathLike, local: PathLike, *, progress: Progress = no_progress) -> None:
        """Copies a file or tree to `local`. A directory is merged into one that is there."""
        report = cancellable(progress)

        def export(draft: Draft) -> None:
            Exporter(self.repository, draft, report).export(paths.resolve(draft, split_path(path)), os.fsencode(local))

        await self._read(export, content=True)

    @public
    async def stat(self, path: PathLike, *, follow_symlinks: bool = False) -> Entry:
        """With `follow_symlinks`, it is the entry that `path` leads to, under that entry's own path."""
        given = split_path(path)

        def find(draft: Draft) -> Entry:
            names = paths.follow(draft, given, self.repository.read_extent) if follow_symlinks else given
            return Entry.of(names, paths.resolve(draft, names))

        return await self._read(find)

    @public
    async def list(self, path: PathLike = "", *, recursive: bool = False) -> builtins.list[Entry]:
        """What a directory holds, by name; for anything else, its own entry."""
        names = split_path(path)
        return await self._read(lambda draft: [Entry.of(*item) for item in paths.listing(draft, names, recursive)])

    @public
    async def exists(self, path: PathLike) -> bool:
        names = split_path(path)
        return await self._read(lambda draft: paths.find(draft, names)) is not None

    @public
    async def walk(self, path: PathLike = "") -> AsyncIterator[tuple[str, builtins.list[str], builtins.list[str]]]:
        """As `os.walk`: each directory's path, its subdirectories' names, which may be pruned, and its other names."""
        if not (top := await self.stat(path)).is_directory:
            raise not_directory_error(split_path(path))
        pending = [top.path]
        while pending:
            directory = pending.pop()
            entries = await self.list(directory)
            subdirectories = [entry.name for entry in entries if entry.is_directory]
            yield directory, subdirectories, [entry.name for entry in entries if not entry.is_directory]
            pending += [os.path.join(directory, name) for name in reversed(subdirectories)]

    @public
    async def glob(self, pattern: PathLike) -> builtins.list[str]:
        """The paths that match, sorted. `*`, `?` and `[a-z]` match within a name, and `**` any depth of directories."""
        return await self._read(lambda draft: glob(draft, pattern))

    @public
    async def mkdir(self, path: PathLike, *, parents: bool = False, exist_ok: bool = False) -> None:
        await self._edit_paths(lambda editor: editor.mkdir(split_path(path), parents, exist_ok))

    @public
    async def rename(self, source: PathLike, target: PathLike) -> None:
        """As `os.replace`, but it makes the directories above `target`."""
        await self._edit_paths(lambda editor: editor.rename(split_path(source), editor.target(source, target)))

    @public
    async def copy(self, source: PathLike, target: PathLike) -> None:
        """Copies a file or tree without moving its data. Files are replaced, and directories merged."""
        await self._edit_paths(lambda editor: editor.copy(split_path(source), editor.target(source, target)))

    @public
    async def remove(self, path: PathLike, *, recursive: bool = False) -> None:
        await self._edit_paths(lambda editor: editor.remove(split_path(path), recursive))

    @public
    async def discard(self) -> None:
        """Drops the uncommitted changes. Files that are still open keep theirs."""
        async with self._changing, self._draft_lock:
            self._start_from(self._base)

    @public
    async def refresh(self) -> Committed:
        """Moves on to the latest commit, to see what others have written."""
        async with self._changing:
            if self.has_changes:
                raise ConflictError("the volume has uncommitted changes; commit or discard them first")
            latest = await catch_up(self.repository)
            if latest != self._base:
                async with self._draft_lock:
                    self._start_from(latest)
            return self.head

    @public
    async def commit(self, message: str = "") -> Committed:
        """Publishes the changes, merged with any that others made, and moves on to the latest commit.

        A file that is still open for writing is left for the commit after it is closed.
        """
        return await self.commit_as(Action.EDIT, message)

    async def commit_as(self, action: Action, message: str) -> Committed:
        async with self._changing, self._draft_lock:
            await self._send_data()
            self._start_from((await self._publisher.publish(self._uploader, check_message(message), action)).commit)
            if self.repository.waiting_changes:
                self._start_from(await catch_up(self.repository))
            return self.head

    @public
    async def compact(self, *, progress: Progress = no_progress) -> Compaction:
        """Repacks the live bytes of mostly unused packs, if that frees enough space. No file changes."""
        return await compact(self.repository, progress)

    @public
    async def rebalance(self, *, progress: Progress = no_progress) -> Rebalancing:
        return await rebalance(self.repository, progress)

    @public
    async def verify(self, *, repair: bool = False, progress: Progress = no_progress) -> Verification:
        return await verify(self.repository, repair, progress)


def _file_to_write(draft: Draft, names: Names, mode: OpenMode) -> Inode | None:
    if there := paths.find(draft, names):
        if "x" in mode.letters:
            raise exists_error(names)
        check_regular(there, names)
    return there
