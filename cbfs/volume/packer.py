"""Gathering many small pieces, or cutting one long stream, into objects."""

import enum
from collections.abc import Callable

from cbfs.ids import Nonce, ObjectId, VolumeId
from cbfs.manifest.extents import Extent, Stored
from cbfs.objects.descriptor import ObjectName
from cbfs.tree.nodes import Piece

_KEPT_WHOLE_SHARE = 8


class PackKind(enum.StrEnum):
    """An object's internal path."""

    DATA = "data"
    MANIFEST = "manifest"
    CATALOG = "catalog"


class Packer:
    """Fills packs and passes each to `emit`. A piece's location is known when it is added, before it is stored."""

    def __init__(
        self, volume_id: VolumeId, kind: PackKind, capacity: int, emit: Callable[[ObjectName, bytes], None]
    ) -> None:
        self._volume_id = volume_id
        self._kind = kind
        self._capacity = capacity
        self._emit = emit
        self._begin()

    def _begin(self) -> None:
        self._name = ObjectName(self._volume_id, self._kind.value, Nonce.random())
        self.object_id: ObjectId = self._name.object_id
        self.size = 0
        self._parts: list[bytes | memoryview] = []

    def add(self, data: bytes) -> list[Piece]:
        # A small piece is kept in one pack, so that reading it takes one fetch.
        if self._capacity - self.size < len(data) <= self._capacity // _KEPT_WHOLE_SHARE:
            self.flush()
        pieces, view = [], memoryview(data)
        while view:
            if self.size == self._capacity:
                self.flush()
            part, view = view[: self._capacity - self.size], view[self._capacity - self.size :]
            pieces.append(Piece(self.object_id, self.size, len(part)))
            self._parts.append(part)
            self.size += len(part)
        return pieces

    def add_extents(self, offset: int, data: bytes) -> list[Extent]:
        extents = []
        for object_id, position, length in self.add(data):
            extents.append(Extent(offset, length, Stored(object_id), position))
            offset += length
        return extents

    def flush(self, trailer: bytes = b"") -> None:
        """Emits the open pack, with `trailer` at its end."""
        if self._parts or trailer:
            name, plaintext = self._name, b"".join([*self._parts, trailer])
            self._begin()
            self._emit(name, plaintext)
