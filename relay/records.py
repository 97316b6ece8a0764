"""A relay's database: placement records under compare-and-swap, root pointers, and what upkeep has learnt."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import chain, takewhile
from pathlib import Path
from typing import TypeVar

from cbfs.auth.runner_tokens import RunnerTerms
from cbfs.chain.custody import MAX_FORK_POINTERS, ForkMark
from cbfs.chain.records import StorageCommitment
from cbfs.chain.volume_id import volume_id_of
from cbfs.codec import I64, U64, encode
from cbfs.database import Database, Table, Transaction, ordinal
from cbfs.errors import CapacityError, ConflictError, DecodeError, InvalidError
from cbfs.ids import EMPTY_ROOT, Address, Digest, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import LAST_VERSION, PlacementRecord
from cbfs.relays.pointer import SignedForkPointer, SignedPointer, load_pointer
from cbfs.text import size_text

T = TypeVar("T")


@immutable
class Holding:
    """What upkeep remembers about an object. `first_seen` and `verified_at` are heights.

    `committed_in` is the incarnation of the volume in which the ledger has listed the object. `modified_ns` is the
    change time of the shard's file when it was last read, and `roots` are the Merkle roots of all the shards.
    """

    first_seen: U64
    committed_in: U64 | None = None
    verified_at: U64 = 0
    modified_ns: I64 = 0
    roots: tuple[Digest, ...] = ()


_HOLDINGS = Table[Holding]("holding", Holding)
_SPENT = Table[int]("runner-bytes", U64)
"""Bytes stored under each runner token, keyed by the token's last valid height and its id."""
_PROBE = Table[bool]("probe", bool)
_LEDGER = Table[Digest]("ledger", Digest)
_DISPLACED = Table[SignedPointer]("displaced-pointer", SignedPointer)
_PLACEMENTS = Table[PlacementRecord]("placement", PlacementRecord)
_POINTERS = Table[SignedPointer]("pointer", SignedPointer)
_FORK_POINTERS = Table[SignedForkPointer]("fork-pointer", SignedForkPointer)
"""Keyed by volume, incarnation and head."""
_MAX_DISPLACED = 64
_PAGE_BYTES = 2**19
_MAX_POINTER_SIZE = 64 * 1024

_CORRUPT_HOLDING = Holding(first_seen=0, committed_in=2**64 - 1)
"""Replaces a corrupt row. The object may have been committed, so it is kept until the ledger lists it again."""


def _get_unless_corrupt(table: Table[T], transaction: Transaction, key: bytes, otherwise: T | None = None) -> T | None:
    """Treats a corrupt row as a missing one, which upkeep then recovers from the other holders."""
    try:
        return table.get(transaction, key)
    except DecodeError:
        return otherwise


def _pointers(
    transaction: Transaction, volume_id: bytes
) -> list[tuple[Table[SignedPointer], bytes, SignedPointer | None]]:
    return [
        (table, volume_id + rest, _get_unless_corrupt(table, transaction, volume_id + rest))
        for table in (_POINTERS, _DISPLACED)
        for rest in table.keys(transaction, volume_id)
    ]


def _forget_forks_of_displaced_volumes(transaction: Transaction) -> None:
    keys = [
        (key[: VolumeId.SIZE], int.from_bytes(key[VolumeId.SIZE :][:8])) for key in _FORK_POINTERS.keys(transaction)
    ]
    newest = dict(keys)
    for volume_id, incarnation in set(keys):
        own = _get_unless_corrupt(_POINTERS, transaction, volume_id)
        if incarnation < max(newest[volume_id], own.pointer.order[0] if own else 0):
            _FORK_POINTERS.clear(transaction, volume_id + ordinal(incarnation))


class RecordStore:
    def __init__(self, data_directory: Path) -> None:
        self._database = Database(data_directory / "records")

    def close(self) -> None:
        self._database.close()

    def probe(self) -> None:
        """Raises if the database cannot be written. A full disk passes, since the relay can still serve and collect."""
        with suppress(CapacityError), self._database.writing() as transaction:
            _PROBE.put(transaction, b"", True)

    def placement(self, volume_id: VolumeId, object_id: ObjectId) -> PlacementRecord | None:
        with self._database.reading() as transaction:
            return _get_unless_corrupt(_PLACEMENTS, transaction, volume_id + object_id)

    def swap_placement(self, volume_id: VolumeId, record: PlacementRecord, expected_version: int) -> None:
        """Stores the record if the version matches. Resending the stored record succeeds, so retries are safe."""
        with self._database.writing() as transaction:
            held = _get_unless_corrupt(_PLACEMENTS, transaction, volume_id + record.object_id)
            if held == record:
                return
            if (version := held.version if held else 0) != expected_version:
                raise ConflictError(f"the placement is at version {version}, not {expected_version}")
            if record.version <= expected_version % LAST_VERSION:
                raise InvalidError("a placement's version must rise")
            if held and held.layout != record.layout:
                raise InvalidError("only the assignments of a placement can change")
            _PLACEMENTS.put(transaction, volume_id + record.object_id, record)

    def replace_placement(self, volume_id: VolumeId, old: PlacementRecord | None, new: PlacementRecord) -> None:
        with self._database.writing() as transaction:
            held = _get_unless_corrupt(_PLACEMENTS, transaction, volume_id + new.object_id)
            if held not in (new, old):
                raise ConflictError("the placement has changed meanwhile")
            _PLACEMENTS.put(transaction, volume_id + new.object_id, new)

    def pointer(self, volume_id: VolumeId) -> SignedPointer | None:
        with self._database.reading() as transaction:
            return _get_unless_corrupt(_POINTERS, transaction, volume_id)

    def pointers(self, volume_id: bytes = b"") -> list[SignedPointer]:
        """Returns root pointers, including those of earlier volumes of the same name, which a recovery may need."""
        with self._database.reading() as transaction:
            return [signed for _, _, signed in _pointers(transaction, volume_id) if signed]

    def has_corrupt_pointer(self, volume_id: VolumeId) -> bool:
        with self._database.reading() as transaction:
            return any(signed is None for _, _, signed in _pointers(transaction, volume_id))

    def take_pointer(self, volume_id: VolumeId, encoded: bytes) -> None:
        if len(encoded) > _MAX_POINTER_SIZE:
            raise InvalidError(f"a root pointer is at most {size_text(_MAX_POINTER_SIZE)}")
        signed = load_pointer(encoded)
        volume = signed.pointer.volume
        if signed != (
            self.pointer(volume_id) if isinstance(signed, SignedPointer) else self._fork_pointer(signed.pointer.key)
        ):
            signed.verify()
            if not volume.volume_id == volume_id == volume_id_of(volume.owner, volume.volume_name):
                raise InvalidError("the root pointer is for another volume")
            if isinstance(signed, SignedPointer):
                self.advance_pointer(signed)
            else:
                self.advance_fork_pointer(signed)

    def advance_pointer(self, signed: SignedPointer) -> None:
        """Stores the pointer unless a newer one is stored: two writers' pointers can arrive in either order."""
        volume_id = signed.pointer.volume.volume_id
        with self._database.writing() as transaction:
            held = _get_unless_corrupt(_POINTERS, transaction, volume_id)
            if held is None or held.pointer.order < signed.pointer.order:
                if held and held.pointer.order[0] != signed.pointer.order[0]:
                    if len(list(_DISPLACED.keys(transaction, volume_id))) >= _MAX_DISPLACED:
                        raise CapacityError(f"it has the pointers of {_MAX_DISPLACED} earlier volumes of that name")
                    _DISPLACED.put(transaction, volume_id + ordinal(held.pointer.order[0]), held)
                _POINTERS.put(transaction, volume_id, signed)

    def forget_pointers(self, volume_id: VolumeId, incarnations: Collection[int]) -> None:
        if any(signed.pointer.order[0] in incarnations for signed in self.pointers(volume_id)):
            with self._database.writing() as transaction:
                for table, key, signed in _pointers(transaction, volume_id):
                    if signed and signed.pointer.order[0] in incarnations:
                        table.delete(transaction, key)

    def _fork_pointer(self, key: bytes) -> SignedForkPointer | None:
        with self._database.reading() as transaction:
            return _get_unless_corrupt(_FORK_POINTERS, transaction, key)

    def advance_fork_pointer(self, signed: SignedForkPointer) -> None:
        pointer = signed.pointer
        with self._database.writing() as transaction:
            held = _get_unless_corrupt(_FORK_POINTERS, transaction, pointer.key)
            if held is None:
                others = {
                    pointer.volume.volume_id + rest
                    for rest in _FORK_POINTERS.keys(transaction, pointer.volume.volume_id)
                }
                if len(others - {pointer.key}) >= MAX_FORK_POINTERS:
                    raise CapacityError(f"it has {MAX_FORK_POINTERS} pointers of that volume's forks")
            if held is None or held.pointer.commit.number < pointer.commit.number:
                _FORK_POINTERS.put(transaction, pointer.key, signed)

    def fork_pointers(self, volume_id: VolumeId) -> dict[ForkMark, SignedForkPointer | None]:
        """A corrupt pointer is None. Its mark names no commit, but still shows whether the fork was deleted."""
        found = {}
        with self._database.reading() as transaction:
            for rest in _FORK_POINTERS.keys(transaction, volume_id):
                signed = _get_unless_corrupt(_FORK_POINTERS, transaction, volume_id + rest)
                unknown = ForkMark(int.from_bytes(rest[:8]), VolumeId(rest[8:]), 0, EMPTY_ROOT, 0)
                found[signed.pointer.mark if signed else unknown] = signed
        return found

    def page_of_fork_pointers(self, owner: Address, after: bytes) -> tuple[SignedForkPointer, ...]:
        page, size = [], 0
        with self._database.reading() as transaction:
            for key in _FORK_POINTERS.keys(transaction, start=after + b"\0"):
                signed = _get_unless_corrupt(_FORK_POINTERS, transaction, key)
                if signed and signed.pointer.volume.owner == owner:
                    page.append(signed)
                    if (size := size + len(encode(signed))) >= _PAGE_BYTES:
                        break
        return tuple(page)

    def forget_fork_pointers(self, volume_id: VolumeId, marks: Collection[ForkMark]) -> None:
        if marks:
            with self._database.writing() as transaction:
                for mark in marks:
                    key = volume_id + ordinal(mark.incarnation) + mark.head_id
                    held = _get_unless_corrupt(_FORK_POINTERS, transaction, key)
                    if held is None or held.pointer.mark == mark:
                        _FORK_POINTERS.delete(transaction, key)

    def signed_volume(self, volume_id: VolumeId) -> StorageCommitment | None:
        """Returns the volume's record from a pointer. A volume with no commit of its own has only its forks'."""
        signed = self.pointer(volume_id) or next(filter(None, reversed(self.fork_pointers(volume_id).values())), None)
        return signed.pointer.volume if signed else None

    def volumes(self) -> set[VolumeId]:
        with self._database.reading() as transaction:
            keys = chain(_POINTERS.keys(transaction), _FORK_POINTERS.keys(transaction))
            found, start = {VolumeId(key[: VolumeId.SIZE]) for key in keys}, b""
            while key := next(_PLACEMENTS.keys(transaction, start=start), None):
                found.add(VolumeId(key[: VolumeId.SIZE]))
                start = key[: VolumeId.SIZE] + b"\xff" * (ObjectId.SIZE + 1)
        return found

    def has_volume(self, volume_id: VolumeId) -> bool:
        with self._database.reading() as transaction:
            tables = _POINTERS, _FORK_POINTERS, _PLACEMENTS
            return any(next(table.keys(transaction, volume_id), None) is not None for table in tables)

    def objects(self, volume_id: VolumeId) -> set[ObjectId]:
        with self._database.reading() as transaction:
            return set(map(ObjectId, _PLACEMENTS.keys(transaction, volume_id)))

    def holding(self, volume_id: VolumeId, object_id: ObjectId) -> Holding | None:
        with self._database.reading() as transaction:
            return _get_unless_corrupt(_HOLDINGS, transaction, volume_id + object_id, _CORRUPT_HOLDING)

    def save_holdings(self, volume_id: VolumeId, holdings: Mapping[ObjectId, Holding]) -> None:
        with self._database.writing() as transaction:
            for object_id, holding in holdings.items():
                _HOLDINGS.put(transaction, volume_id + object_id, holding)

    def forget(
        self, volume_id: VolumeId, object_ids: Iterable[ObjectId], only_if: PlacementRecord | None = None
    ) -> None:
        with self._database.writing() as transaction:
            for key in (volume_id + object_id for object_id in object_ids):
                if only_if is None or _get_unless_corrupt(_PLACEMENTS, transaction, key) == only_if:
                    _PLACEMENTS.delete(transaction, key)
                    _HOLDINGS.delete(transaction, key)

    def charge_runner(self, terms: RunnerTerms, size: int, most: int) -> None:
        key = ordinal(terms.valid_until) + terms.token_id
        with self._database.writing() as transaction:
            if (spent := (_SPENT.get(transaction, key) or 0) + size) > most:
                raise CapacityError(f"the job has used up its quota of {size_text(terms.max_bytes)}")
            _SPENT.put(transaction, key, spent)
            for expired in list(takewhile(lambda old: old < ordinal(terms.valid_from), _SPENT.keys(transaction))):
                _SPENT.delete(transaction, expired)

    def trusts(self, genesis_hash: Digest) -> bool:
        """Whether this ledger may authorise deletions. The first ledger that the relay sees is pinned as trusted."""
        with self._database.writing() as transaction:
            if (known := _LEDGER.get(transaction, b"")) is None:
                _LEDGER.put(transaction, b"", genesis_hash)
        return known in (None, genesis_hash)

    def accept_ledger(self, genesis_hash: Digest) -> None:
        """Trusts a new ledger, once the operator says that recovery is over.

        In a volume that this ledger has, objects that it does not list become orphans. A volume that it does not have
        is kept, since its owner may still recover it.
        """
        with self._database.writing() as transaction:
            _LEDGER.put(transaction, b"", genesis_hash)
            _DISPLACED.clear(transaction, b"")
            _forget_forks_of_displaced_volumes(transaction)
            _HOLDINGS.clear(transaction, b"")
