"""Unsent file data, appended to segments of sealed blocks. A block is written once and never again.

Space is reserved when a segment is opened, so a write that was accepted cannot later meet a full disk.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.durable import make_directory, replace_file, write_all
from cbfs.errors import IntegrityError
from cbfs.immutable import immutable
from cbfs.lru import LruCache
from cbfs.manifest.extents import Extent, Unsent
from mount.cache.blocks import BLOCK_SIZE, SLOT_SIZE, file_sealer, read_blocks, seal_blocks
from mount.cache.reserve import is_disk_full

_SEGMENT_SIZES = (2 * 2**20, 8 * 2**20)

MAX_OPEN_SEGMENTS = 256
MAX_APPEND_SIZE = 2**20


class CacheFull(Exception):
    """A change must wait until a sync has made room."""

    def __init__(self, *, disk: bool = False) -> None:
        self.disk = disk


@immutable
class SuspectSegment:
    """A segment that must be rewritten before it can count as synced, and those of its blocks that are still in use."""

    segment: int
    path: Path
    sealer: Sealer
    needed_blocks: set[int]


class SpoolReader:
    def __init__(self, directory: Path, cache_key: SecretKey) -> None:
        self._directory = directory
        self._key = cache_key
        self._sealers = LruCache[int, Sealer](16)

    def path(self, segment: int) -> str:
        return f"{self._directory}/{segment:016x}"

    def _sealer(self, segment: int) -> Sealer:
        sealer = self._sealers.get(segment)
        if sealer is None:
            sealer = file_sealer(self._key, b"spool:" + segment.to_bytes(8))
            self._sealers.put(segment, sealer)
        return sealer

    def read(self, segment: int, position: int, length: int) -> bytes:
        """Reads spooled data. Raises IntegrityError only when the bytes are permanently lost."""
        try:
            return read_blocks(self._sealer(segment), self.path(segment), position, length)
        except (FileNotFoundError, IntegrityError):
            raise IntegrityError(f"unsent data is lost: {self.path(segment)} is missing or damaged") from None


class Spool(SpoolReader):
    def __init__(self, directory: Path, cache_key: SecretKey, limit: int) -> None:
        super().__init__(directory, cache_key)
        make_directory(directory)
        self.limit = limit
        self.sizes = {int(entry.name, 16): entry.stat().st_size for entry in os.scandir(directory)}
        self.size = sum(self.sizes.values())
        self.unsynced: dict[int, int] = {}
        """A descriptor of each unsynced segment, kept open as Linux forgets the writeback errors of a closed file."""
        self.suspect: set[int] = set()
        """Segments that may have pages which are readable in memory, but which no sync will write to disk."""
        self._capacity = min(max(limit // 8 // BLOCK_SIZE * BLOCK_SIZE, _SEGMENT_SIZES[0]), _SEGMENT_SIZES[1])
        self._source: Unsent | None = None
        self._descriptor = -1
        self._sealed_blocks = 0
        self._tail = b""

    @property
    def active(self) -> int | None:
        return self._source.segment if self._source else None

    def append(self, offset: int, data: bytes, *, past_limit: bool = False) -> Extent:
        """Spools at most `MAX_APPEND_SIZE` bytes, and returns its extent at `offset` in the file."""
        position = self._sealed_blocks * BLOCK_SIZE + len(self._tail)
        source = self._source
        if source is None or position + len(data) > self._capacity:
            source, position = self._open_segment(past_limit), 0
        pending = self._tail + data if self._tail else data
        whole = len(pending) - len(pending) % BLOCK_SIZE
        if whole:
            self._write(source, memoryview(pending)[:whole])
        self._tail = pending[whole:]
        return Extent(offset, len(data), source, position)

    def append_all(self, offset: int, data: bytes, *, past_limit: bool = False) -> list[Extent]:
        starts = range(0, len(data), MAX_APPEND_SIZE)
        return [self.append(offset + at, data[at : at + MAX_APPEND_SIZE], past_limit=past_limit) for at in starts]

    def _write(self, source: Unsent, blocks: bytes | memoryview) -> None:
        sealed = seal_blocks(self._sealer(source.segment), blocks, self._sealed_blocks)
        if source.segment not in self.unsynced:
            if len(self.unsynced) >= MAX_OPEN_SEGMENTS:
                self.suspect.add(oldest := next(iter(self.unsynced)))
                self._stop_watching([oldest])
            self.unsynced[source.segment] = os.dup(self._descriptor)
        write_all(self._descriptor, sealed, self._sealed_blocks * SLOT_SIZE)
        self._sealed_blocks += len(blocks) // BLOCK_SIZE

    def _stop_watching(self, segments: Iterable[int]) -> None:
        for segment in self.unsynced.keys() & segments:
            with suppress(OSError):
                os.close(self.unsynced.pop(segment))

    @property
    def needs_sync(self) -> bool:
        """Whether so many segments are unsynced that some will soon have to be closed, and so written twice."""
        return len(self.unsynced) > MAX_OPEN_SEGMENTS // 2

    def take_suspects(self, live: Iterable[tuple[int, Extent]]) -> list[SuspectSegment]:
        """Returns the suspect segments that hold any live extent, and clears the set. The others no longer matter."""
        if self.active in self.suspect:
            self.retire()
        needed: dict[int, set[int]] = {}
        for segment, (_, length, _, position) in live:
            if segment in self.suspect:
                blocks = range(position // BLOCK_SIZE, -(-(position + length) // BLOCK_SIZE))
                needed.setdefault(segment, set()).update(blocks)
        self._stop_watching(self.suspect)
        self.suspect = set()
        return [SuspectSegment(each, Path(self.path(each)), self._sealer(each), needed[each]) for each in needed]

    def seal_tail(self) -> None:
        """Writes out the last partial block. The next append starts a new one."""
        if self._source and self._tail:
            self._write(self._source, self._tail.ljust(BLOCK_SIZE, b"\0"))
            self._tail = b""

    def restore_open_segment(self) -> None:
        """Recreates the open segment from its descriptor, if something else has deleted the file."""
        if self._source and os.fstat(self._descriptor).st_nlink == 0:
            make_directory(self._directory)
            path = Path(self.path(self._source.segment))
            content = os.pread(self._descriptor, self.sizes[self._source.segment], 0)
            replace_file(path, content, scratch=self._directory.parent)
            self._stop_watching([self._source.segment])
            os.close(self._descriptor)
            self._descriptor = os.open(path, os.O_RDWR)

    def retire(self) -> None:
        """Closes the open segment, and releases the space that it did not use."""
        if self._source:
            self.restore_open_segment()
            self.seal_tail()
            used = self._sealed_blocks * SLOT_SIZE
            os.ftruncate(self._descriptor, used)
            os.close(self._descriptor)
            self._resize(self._source.segment, used)
            self._source, self._sealed_blocks = None, 0

    def _resize(self, segment: int, size: int) -> None:
        self.size += size - self.sizes.get(segment, 0)
        self.sizes[segment] = size

    def _open_segment(self, past_limit: bool) -> Unsent:
        self.retire()
        reserved = self._capacity // BLOCK_SIZE * SLOT_SIZE
        if self.size + reserved > self.limit and not past_limit:
            raise CacheFull
        segment, descriptor = int.from_bytes(os.urandom(8)), -1
        try:
            make_directory(self._directory)
            descriptor = os.open(self.path(segment), os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            os.posix_fallocate(descriptor, 0, reserved)
        except OSError as error:
            if descriptor >= 0:
                os.close(descriptor)
                os.unlink(self.path(segment))
            if is_disk_full(error):
                raise CacheFull(disk=True) from None
            raise
        self._source, self._descriptor = Unsent(segment), descriptor
        self._resize(segment, reserved)
        return self._source

    def read(self, segment: int, position: int, length: int) -> bytes:
        on_disk = self._sealed_blocks * BLOCK_SIZE - position if segment == self.active else length
        if on_disk >= length:
            return super().read(segment, position, length)
        if on_disk <= 0:
            return self._tail[-on_disk : length - on_disk]
        return super().read(segment, position, on_disk) + self._tail[: length - on_disk]

    def forget(self, segments: set[int]) -> list[str]:
        """Stops tracking these segments, and returns their files for the caller to delete."""
        for segment in segments:
            self.size -= self.sizes.pop(segment, 0)
        self._stop_watching(segments)
        self.suspect -= segments
        return [self.path(segment) for segment in segments]

    def close(self) -> None:
        with suppress(OSError):
            self.retire()
        self._stop_watching(self.sizes)
