"""An open file's bytes, read and written by offset. What is written stays apart from the volume until it is saved."""

import errno
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import islice

import trio

from cbfs.errors import CapacityError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import INLINE_LIMIT, Extent, Inline, Stored
from cbfs.manifest.inode import Inode
from cbfs.text import size_text
from cbfs.volume.importer import Sink
from cbfs.volume.packer import PackKind
from cbfs.volume.reader import READ_AHEAD_BYTES
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import Uploader
from cbfs.zeros import data_runs

MAX_FILE_SIZE = 2**53

_MAX_UNSENT = 4 * 2**20
_EXTENT_OVERHEAD = 256
"""Roughly the memory that one more write takes, beside its bytes."""


class FileContent:
    """The file as it was when it was opened. `uploader` is the volume's, and has stored all that it was given."""

    def __init__(self, repository: Repository, uploader: Uploader, extents: Sequence[Extent], size: int) -> None:
        self.size = size
        self._repository = repository
        self._uploaders = [uploader]
        self._extents = list(extents)
        self._last_end: int | None = None

    async def read(self, start: int, length: int, read_ahead_to: int | None = None) -> bytes:
        """By default, it reads ahead only if it starts where the last read ended."""
        end = max(start, min(start + length, self.size))
        horizon = read_ahead_to or (self.size if start == self._last_end else end)
        self._last_end, parts, source = end, [], None
        for extent in extent_lists.window(self._extents, start, end):
            if not isinstance(extent.source, Stored):
                parts.append((extent, self._repository.read_extent(extent)))
                continue
            if source != (source := extent.source):
                self._prefetch(extent.offset, min(horizon, extent.offset + READ_AHEAD_BYTES))
            parts.append((extent, await self._repository.reader.read(extent.piece())))
        return extent_lists.assemble(parts, start, end)

    def _prefetch(self, start: int, end: int) -> None:
        sources = (extent.source for extent in extent_lists.window(self._extents, start, end))
        objects = dict.fromkeys(source.object_id for source in sources if isinstance(source, Stored))
        wanted = list(islice(objects, self._repository.reader.read_ahead_objects + 1))
        for object_id in wanted:
            for uploader in self._uploaders:
                # No commit describes these yet, and the repository remembers only the latest few.
                if stored := uploader.stored.get(object_id):
                    self._repository.note_stored(stored)
        self._repository.reader.prefetch(wanted)


class EditedContent(FileContent):
    """Recent writes are inline extents. Older ones go to the relays in packs of its own, which no commit disturbs."""

    def __init__(
        self,
        repository: Repository,
        uploader: Uploader,
        original: Inode | None,
        extents: Sequence[Extent],
        check_quota: Callable[[int], None],
        save: Callable[["EditedContent"], Awaitable[None]],
        release: Callable[[], object],
    ) -> None:
        """`original` is the file that it starts from, if any, with its `extents`. `release` is called on closing."""
        super().__init__(repository, uploader, extents, original.size if original else 0)
        self.uploader = repository.uploader()
        self.release = release
        self.is_changed = original is None
        self._uploaders.append(self.uploader)
        self._packer = self.uploader.packer(PackKind.DATA)
        self._original = original
        self._check_quota = check_quota
        self._save = save
        self._allocated = extent_lists.allocated(extents)
        self._first_change = self.size
        self._unsent_size, self._unsent_range = 0, (MAX_FILE_SIZE, 0)
        self._is_drained = True

    async def read(self, start: int, length: int, read_ahead_to: int | None = None) -> bytes:
        await self._drain()
        return await super().read(start, length, read_ahead_to)

    async def write(self, start: int, data: bytes) -> None:
        end = start + len(data)
        self._resize(max(self.size, end), start)
        self._splice(start, end, [Extent(start, len(data), Inline(data), 0)])
        self._unsent_size += len(data) + _EXTENT_OVERHEAD
        self._unsent_range = min(start, self._unsent_range[0]), max(end, self._unsent_range[1])
        if self._unsent_size >= _MAX_UNSENT:
            self._is_drained = False
            await trio.to_thread.run_sync(self._send_unsent)
            self._check_quota(self._allocated)

    async def truncate(self, size: int) -> None:
        self._resize(size, size)
        self._splice(size, MAX_FILE_SIZE, [])

    async def save(self) -> None:
        await self._drain()
        await self._save(self)

    def _resize(self, size: int, first_change: int) -> None:
        if size > MAX_FILE_SIZE:
            raise CapacityError(f"a file may be at most {size_text(MAX_FILE_SIZE)} long").with_errno(errno.EFBIG)
        self.size, self.is_changed, self._first_change = size, True, min(self._first_change, first_change)

    def _splice(self, start: int, end: int, new: Sequence[Extent]) -> None:
        self._allocated += extent_lists.splice(self._extents, start, end, new)

    def _send_unsent(self) -> None:
        for extent in extent_lists.window(self._extents, *self._unsent_range):
            if isinstance(extent.source, Inline):
                self._splice(extent.offset, extent.end, list(self._copy(extent, self._packer.add_extents)))
        self._unsent_size, self._unsent_range = 0, (MAX_FILE_SIZE, 0)

    def _copy(self, extent: Extent, sink: Sink) -> Iterable[Extent]:
        for offset, run in data_runs(extent.offset, self._repository.read_extent(extent)):
            yield from sink(offset, run)

    async def _drain(self) -> None:
        if not self._is_drained:
            await trio.to_thread.run_sync(self._packer.flush)
            await self.uploader.drain()
            self._is_drained = True

    def final(
        self, current: Inode | None, appending_to: Sequence[Extent] | None, sink: Sink
    ) -> tuple[list[Extent], int]:
        """The extents and size to save over `current`. In a worker thread; `sink` takes the bytes not yet stored.

        In append mode `appending_to` is the content of `current`, so that what others have written meanwhile stays.
        """
        extents, size, original = self._extents, self.size, self._original
        is_replaced = (current and current.version) != (original and original.version)
        if (
            is_replaced
            and appending_to is not None
            and self._first_change == (start := original.size if original else 0)
        ):
            shift = (current.size if current else 0) - start
            added = (each._replace(offset=each.offset + shift) for each in extent_lists.window(extents, start, size))
            extents, size, is_replaced = [*appending_to, *added], size + shift, False
        if size <= INLINE_LIMIT and all(isinstance(extent.source, Inline) for extent in extents):
            return extent_lists.inline(extent_lists.read_range(extents, 0, size, self._repository.read_extent)), size
        # Packs of an uncommitted original that has since been replaced or discarded may belong to no commit.
        orphans = self._uploaders[0].stored if is_replaced else {}
        saved: list[Extent] = []
        for extent in extents:
            source = extent.source
            must_copy = isinstance(source, Inline) or (isinstance(source, Stored) and source.object_id in orphans)
            for part in self._copy(extent, sink) if must_copy else [extent]:
                extent_lists.append(saved, part)
        return saved, size
