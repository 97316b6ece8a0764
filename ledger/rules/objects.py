"""Which objects each head has live. A volume's size counts an object once, while any head has it live.

The volume's own head has a row for every object. Another head has rows only for those that its commits added or
revived. What it inherited needs none, because its origin is pinned for as long as it exists. A recovered fork is the
exception: its parent's rows may say nothing of the origin, so it has released rows and a pin of its own for that.
"""

from collections.abc import Iterator
from dataclasses import replace

from cbfs.chain.records import ObjectRecord, Release
from cbfs.chain.requests import AddedObject
from cbfs.database import Table
from cbfs.errors import InvalidError
from cbfs.ids import ObjectId, VolumeId
from ledger.context import Context
from ledger.rules import heads, volumes
from ledger.rules.heads import Head

OBJECTS = Table[ObjectRecord]("ras:object", ObjectRecord)
HOLDERS = Table[bool]("ras:object-holder", bool)
"""An index of other heads' rows, keyed by volume, object and head. The value is whether the object is live there."""

NEVER_ADDED = 0
"""The `added_in` of an object that no commit of this head has had."""


def is_live(context: Context, volume_id: VolumeId, record: ObjectRecord) -> bool:
    """`record` is the volume's own row."""
    return not record.released or any(live for _, live in HOLDERS.scan(context.state, volume_id + record.object_id))


def other_rows(context: Context, volume_id: VolumeId, object_id: ObjectId) -> Iterator[tuple[VolumeId, ObjectRecord]]:
    for head_id in HOLDERS.keys(context.state, volume_id + object_id):
        if row := OBJECTS.get(context.state, head_id + object_id):
            yield VolumeId(head_id), row


def as_seen_from(context: Context, head_id: VolumeId, record: ObjectRecord) -> ObjectRecord:
    """Returns the object's life in one head's history. An inherited one is known to be live only up to the origin."""
    for ancestor, last in heads.lineage(context, head_id):
        row = OBJECTS.get(context.state, ancestor + record.object_id)
        if row and row.added_in <= last:
            if ancestor == head_id or (row.released and row.released.commit_number <= last):
                return row
            return replace(row, released=Release(last + 1, context.height))
    return replace(record, added_in=NEVER_ADDED, released=Release(NEVER_ADDED, context.height))


class ObjectChanges:
    """Changes one head's rows, and keeps count of the volume's size."""

    def __init__(self, context: Context, head: Head) -> None:
        self.size, self.count = head.volume.raw_size_bytes, head.volume.object_count
        self._context = context
        self._head = head
        self._volume_id = head.volume.volume_id

    def resized(self) -> Head:
        return replace(self._head, volume=volumes.resized(self._head.volume, self.size, self.count))

    def row(self, object_id: ObjectId) -> ObjectRecord | None:
        return OBJECTS.get(self._context.state, self._head.head_id + object_id)

    def volume_row(self, object_id: ObjectId) -> ObjectRecord | None:
        return OBJECTS.get(self._context.state, self._volume_id + object_id)

    def _count(self, object_id: ObjectId, step: int) -> None:
        if (record := self.volume_row(object_id)) and is_live(self._context, self._volume_id, record):
            self.size, self.count = self.size + step * record.ciphertext_size, self.count + step

    def put(self, row: ObjectRecord) -> None:
        state, head_id = self._context.state, self._head.head_id
        self._count(row.object_id, -1)
        OBJECTS.put(state, head_id + row.object_id, row)
        if self._head.branch:
            HOLDERS.put(state, self._volume_id + row.object_id + head_id, row.released is None)
        self._count(row.object_id, 1)

    def add(self, added: AddedObject, number: int, release: Release | None) -> None:
        if self.volume_row(added.object_id):
            raise InvalidError(f"object {added.object_id} is not new")
        self.adopt(added, number, release)

    def adopt(self, added: AddedObject, number: int, release: Release | None) -> None:
        """As `add`, for an object that the volume may have already."""
        row = ObjectRecord(added.object_id, added.ciphertext_size, added.proof_root, number, release)
        if self._head.branch and not self.volume_row(added.object_id):
            unused = replace(row, added_in=NEVER_ADDED, released=Release(NEVER_ADDED, self._context.height))
            OBJECTS.put(self._context.state, self._volume_id + row.object_id, unused)
        self.put(row)

    def drop_all(self) -> None:
        """Removes a fork's rows. Its objects are then retained as any that were released just now."""
        state, head_id = self._context.state, self._head.head_id
        for _, row in list(OBJECTS.scan(state, head_id)):
            self._count(row.object_id, -1)
            OBJECTS.delete(state, head_id + row.object_id)
            HOLDERS.delete(state, self._volume_id + row.object_id + head_id)
            if (own := self.volume_row(row.object_id)) and own.released:
                height = max(own.released.height, row.released.height if row.released else self._context.height)
                own = replace(own, released=replace(own.released, height=height))
                OBJECTS.put(state, self._volume_id + row.object_id, own)
            self._count(row.object_id, 1)
