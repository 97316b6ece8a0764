"""Reports which shards this relay has, with their hashes. Calls block, and may come from several threads.

A file is read once. Its hash and Merkle root are then cached until the file changes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from cbfs.codec import encode
from cbfs.crypto.hashes import digest
from cbfs.ids import ObjectId, VolumeId
from cbfs.lru import LruCache
from cbfs.objects import proof
from cbfs.objects.erasure import MAX_SHARDS
from cbfs.objects.placement import PlacementRecord
from cbfs.transport.frames import MAX_SHARD_SIZE
from relay.peer_protocol import MIN_REPORTS, ObjectReport, Question, ShardSummary, record_hash
from relay.records import RecordStore
from relay.shards import ShardStore

ShardKey = tuple[VolumeId, ObjectId, int]

_MAX_CACHED = 16_384
_MAX_BYTES_READ = MIN_REPORTS * MAX_SHARD_SIZE
_MAX_REPLY_SIZE = MAX_SHARD_SIZE // 2


class ShardInventory:
    def __init__(self, shards: ShardStore, records: RecordStore) -> None:
        self.suspects: set[tuple[VolumeId, ObjectId]] = set()
        """Objects whose shard has just failed to read or verify. They are reread even if the file seems unchanged."""
        self._shards = shards
        self._records = records
        self._known = LruCache[ShardKey, tuple[int, ShardSummary]](_MAX_CACHED)
        self._unlisted: set[ShardKey] = set()

    @contextmanager
    def unlisted(self, shards: set[ShardKey]) -> Iterator[None]:
        """Hides these shards from inventories, so that no peer counts on them and drops its own copy."""
        self._unlisted = shards
        try:
            yield
        finally:
            self._unlisted = set()

    def verified_shard(self, volume_id: VolumeId, record: PlacementRecord, index: int) -> bytes | None:
        with suppress(OSError):
            if (shard := self._shards.get(volume_id, record.object_id, index)) is None:
                return None
            if digest(shard) == record.layout.shard_hashes[index]:
                return shard
            holding = self._records.holding(volume_id, record.object_id)
            if holding and holding.roots[index:][:1] == (proof.shard_root(shard),):
                return shard
        self.suspects.add((volume_id, record.object_id))
        return None

    def describe(
        self, volume_id: VolumeId, object_id: ObjectId, indices: Sequence[int], *, rereads: bool = False
    ) -> tuple[tuple[ShardSummary, ...], int]:
        """Returns summaries of those shards that are present and readable, and the number of bytes read."""
        found, read = [], 0
        rereads |= (volume_id, object_id) in self.suspects
        for index in indices:
            with suppress(OSError):
                if (modified := self._shards.modified_ns(volume_id, object_id, index)) is None:
                    continue
                known = None if rereads else self._recall(volume_id, object_id, index, modified)
                if known is None and (shard := self._shards.get(volume_id, object_id, index)) is not None:
                    known, read = ShardSummary(index, digest(shard), proof.shard_root(shard)), read + len(shard)
                    self._known.put((volume_id, object_id, index), (modified, known))
                found += [known] if known else []
        return tuple(found), read

    def _recall(self, volume_id: VolumeId, object_id: ObjectId, index: int, modified: int) -> ShardSummary | None:
        if (known := self._known.get((volume_id, object_id, index))) and known[0] == modified:
            return known[1]
        holding = self._records.holding(volume_id, object_id)
        if holding and holding.modified_ns == modified and index < len(holding.roots):
            record = self._records.placement(volume_id, object_id)
            if record and index < record.layout.erasure.total:
                return ShardSummary(index, record.layout.shard_hashes[index], holding.roots[index])
        return None

    def answer(self, volume_id: VolumeId, questions: Sequence[Question]) -> tuple[tuple[ObjectReport, ...], int]:
        """Returns reports and the number of bytes read. It stops early at the limit on reads or on reply size."""
        reports: list[ObjectReport] = []
        read = reply_size = 0
        for object_id, askers_hash, shard_count, wants_roots, rereads in questions:
            if len(reports) >= MIN_REPORTS and (read >= _MAX_BYTES_READ or reply_size >= _MAX_REPLY_SIZE):
                break
            indices = range(min(shard_count, MAX_SHARDS))
            listed = [index for index in indices if (volume_id, object_id, index) not in self._unlisted]
            shards, size = self.describe(volume_id, object_id, listed, rereads=rereads)
            record = self._records.placement(volume_id, object_id)
            is_same = record is not None and record_hash(record) == askers_hash
            holding = self._records.holding(volume_id, object_id) if wants_roots else None
            reports.append(ObjectReport(is_same, None if is_same else record, shards, holding.roots if holding else ()))
            read, reply_size = read + size, reply_size + len(encode(reports[-1], ObjectReport))
        return tuple(reports), read
