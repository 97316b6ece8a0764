"""Reading single objects from a pack, without reading the rest of the pack or of its index.

dulwich's own pack reader needs the whole index in memory, and puts no limit on what an entry inflates to.
"""

import struct
import zlib
from bisect import bisect_left
from typing import NamedTuple

from cbfs.git.encoding import read_offset
from cbfs.git.files import Budget, Directory, UnreadableError
from cbfs.lru import LruCache
from cbfs.manifest.inode import Inode

MAX_OBJECT_SIZE = 2**24
"""Only commits, trees and tags are needed, never a file's content."""

_MAX_DELTA_DEPTH = 4095
_BLOCK_SIZE, _CACHED_BYTES, _INFLATE_STEP = 2**16, 2**24, 4096
_KINDS = {1: b"commit", 2: b"tree", 3: b"blob", 4: b"tag"}
_OFFSET_DELTA, _ID_DELTA = 6, 7
_INDEX_HEADER = struct.Struct(">8s256I")
_LARGE_OFFSET = 2**31


class GitObject(NamedTuple):
    kind: bytes
    data: bytes


class Reader:
    """Reads the object files of one directory through a cache."""

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.unpacked = LruCache[tuple[int, int], GitObject](_CACHED_BYTES)
        self._blocks = LruCache[tuple[int, int], bytes](_CACHED_BYTES)
        self.budget = Budget()
        """For all that is inflated, rebuilt from deltas or hashed."""

    def read(self, file: Inode, start: int, length: int) -> bytes:
        number, skipped = divmod(start, _BLOCK_SIZE)
        data = self._block(file, number)[skipped : skipped + length]
        return data + self._block(file, number + 1)[: length - len(data)] if len(data) < length else data

    def _block(self, file: Inode, number: int) -> bytes:
        if (block := self._blocks.get((file.number, number))) is None:
            block = self.directory.read_part(file, number * _BLOCK_SIZE, _BLOCK_SIZE)
            self._blocks.put((file.number, number), block, len(block) + 100)
        return block

    def inflate(self, file: Inode, start: int) -> bytes:
        stream, data = zlib.decompressobj(), bytearray()
        while not stream.eof:
            if not (chunk := self.read(file, start, _INFLATE_STEP)):
                raise UnreadableError("an object is cut short")
            try:
                part = stream.decompress(chunk, MAX_OBJECT_SIZE + 1 - len(data))
            except zlib.error:
                raise UnreadableError("an object is not validly compressed") from None
            self.budget.spend(_INFLATE_STEP + len(part))
            data += part
            if len(data) > MAX_OBJECT_SIZE:
                raise UnreadableError("an object is too large")
            start += len(chunk)
        return bytes(data)


class Pack:
    """A pack with an index of version 2, which git has written since 2008."""

    def __init__(self, reader: Reader, index: Inode, data: Inode, id_size: int) -> None:
        self._reader, self._index, self._data, self._id_size = reader, index, data, id_size
        header = reader.read(index, 0, _INDEX_HEADER.size).ljust(_INDEX_HEADER.size)
        signature, *ends = _INDEX_HEADER.unpack(header)
        self._bounds: list[int] = [0, *ends]
        self._offsets_at = _INDEX_HEADER.size + self._bounds[-1] * (id_size + 4)
        if signature != b"\xfftOc\0\0\0\2" or index.size < self._offsets_at + 4 * self._bounds[-1]:
            raise UnreadableError("a pack's index is malformed")

    def offset_of(self, object_id: bytes) -> int | None:
        first, end = self._bounds[object_id[0] : object_id[0] + 2]
        place = first + bisect_left(range(first, end), object_id, key=self._id_at)
        if place >= end or self._id_at(place) != object_id:
            return None
        offset = int.from_bytes(self._reader.read(self._index, self._offsets_at + 4 * place, 4))
        if offset < _LARGE_OFFSET:
            return offset
        large_at = self._offsets_at + 4 * self._bounds[-1] + 8 * (offset - _LARGE_OFFSET)
        return int.from_bytes(self._reader.read(self._index, large_at, 8))

    def _id_at(self, place: int) -> bytes:
        return self._reader.read(self._index, _INDEX_HEADER.size + place * self._id_size, self._id_size)

    def read(self, offset: int) -> GitObject:
        deltas: dict[int, int] = {}
        while (found := self._reader.unpacked.get((self._data.number, offset))) is None:
            kind, start, base = self._header(offset)
            if kind in _KINDS:
                found = self._remember(offset, GitObject(_KINDS[kind], self._reader.inflate(self._data, start)))
                break
            if base is None or base < 0 or offset in deltas or len(deltas) > _MAX_DELTA_DEPTH:
                raise UnreadableError("a packed object has no usable base")
            self._reader.budget.spend(_INFLATE_STEP)
            deltas[offset], offset = start, base
        for offset, start in reversed(deltas.items()):
            data = apply_delta(found.data, self._reader.inflate(self._data, start))
            self._reader.budget.spend(len(data))
            found = self._remember(offset, GitObject(found.kind, data))
        return found

    def _remember(self, offset: int, found: GitObject) -> GitObject:
        self._reader.unpacked.put((self._data.number, offset), found, len(found.data) + 100)
        return found

    def _header(self, offset: int) -> tuple[int, int, int | None]:
        """Returns an entry's kind, where its data starts, and the offset of its base if it is a delta."""
        header = self._reader.read(self._data, offset, 64)
        try:
            kind, at = header[0] >> 4 & 7, _read_size(header, 0)[1]
            if kind == _OFFSET_DELTA:
                distance, at = read_offset(header, at)
                return kind, offset + at, offset - distance
            if kind == _ID_DELTA:
                return kind, offset + at + self._id_size, self.offset_of(header[at : at + self._id_size])
        except (IndexError, ValueError):
            raise UnreadableError("a packed object is malformed") from None
        return kind, offset + at, None


def apply_delta(base: bytes, delta: bytes) -> bytes:
    from dulwich import errors, pack

    try:
        if _read_size(delta, _read_size(delta, 0)[1])[0] > MAX_OBJECT_SIZE:
            raise UnreadableError("an object is too large")
        return b"".join(pack.apply_delta(base, delta))
    except (IndexError, ValueError, errors.ApplyDeltaError):
        raise UnreadableError("a delta is malformed") from None


def _read_size(data: bytes, at: int) -> tuple[int, int]:
    size = 0
    for count in range(9):
        size |= (data[at + count] & 0x7F) << 7 * count
        if data[at + count] < 0x80:
            return size, at + count + 1
    raise ValueError
