"""A relay's mutable records: placements under compare-and-swap, and each volume's root pointer."""

from pathlib import Path

from cbfs.database import Database, Table
from cbfs.errors import ConflictError, InvalidError
from cbfs.ids import ObjectId, VolumeId
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.pointer import SignedPointer

_PLACEMENTS = Table[PlacementRecord]("placement", PlacementRecord)
_POINTERS = Table[SignedPointer]("pointer", SignedPointer)


class RecordStore:
    def __init__(self, data_directory: Path) -> None:
        self._database = Database(data_directory / "records")

    def close(self) -> None:
        self._database.close()

    def placement(self, volume_id: VolumeId, object_id: ObjectId) -> PlacementRecord | None:
        with self._database.reading() as transaction:
            return _PLACEMENTS.get(transaction, volume_id + object_id)

    def swap_placement(self, volume_id: VolumeId, record: PlacementRecord, expected_version: int) -> None:
        """Sending the record that is already held succeeds, so that a call can be repeated."""
        with self._database.writing() as transaction:
            held = _PLACEMENTS.get(transaction, volume_id + record.object_id)
            if held == record:
                return
            if (version := held.version if held else 0) != expected_version:
                raise ConflictError(f"the placement is at version {version}, not {expected_version}")
            if record.version <= expected_version:
                raise InvalidError("a placement's version must rise")
            if held and held.layout != record.layout:
                raise InvalidError("only the assignments of a placement can change")
            _PLACEMENTS.put(transaction, volume_id + record.object_id, record)

    def pointer(self, volume_id: VolumeId) -> SignedPointer | None:
        with self._database.reading() as transaction:
            return _POINTERS.get(transaction, volume_id)

    def advance_pointer(self, signed: SignedPointer) -> None:
        """An older pointer is dropped: two writers' pointers can arrive in either order."""
        volume_id = signed.pointer.volume.volume_id
        with self._database.writing() as transaction:
            held = _POINTERS.get(transaction, volume_id)
            if held is None or held.pointer.order < signed.pointer.order:
                _POINTERS.put(transaction, volume_id, signed)
