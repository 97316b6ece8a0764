"""Inventories and pushes in the first release's format, so that relays can be upgraded one at a time.

An older relay rejects the newer format as invalid. It lists only the shard that its own record assigns to it, and
removes itself from that record before it drops the shard, so its reports are as reliable as a newer relay's.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from cbfs.codec import U64, View, decode
from cbfs.ids import Digest, NodeId, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import NO_OBJECT, Operation, Scope
from relay.peer_protocol import MIN_REPORTS, Inventory, ObjectReport, ShardSummary

Call = Callable[[Operation, object, ObjectId], Awaitable[bytes]]


class OlderQuestion(NamedTuple):
    object_id: ObjectId
    wants_root: bool


@immutable
class OlderInventory:
    volume_id: VolumeId
    pointer: bytes
    questions: tuple[OlderQuestion, ...]


class OlderRank(NamedTuple):
    version: U64
    record_hash: Digest


class OlderReport(NamedTuple):
    rank: OlderRank | None
    shard_root: Digest | None
    all_roots: tuple[Digest, ...]


@immutable
class OlderPush:
    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord
    shard: View


async def take_older_inventory(call: Call, node_id: NodeId, inventory: Inventory) -> Sequence[ObjectReport]:
    """Asks about the first few objects only, since an older relay reads every shard that it is asked about."""
    questions = tuple(OlderQuestion(each.object_id, True) for each in inventory.questions[:MIN_REPORTS])
    body = OlderInventory(inventory.volume_id, inventory.pointer, questions)
    answer = await call(Operation.INVENTORY, body, NO_OBJECT)
    reports = []
    for (object_id, _), older in zip(questions, decode(tuple[OlderReport, ...], answer), strict=False):
        if older.rank is None:
            reports.append(ObjectReport(False, None, (), ()))
            continue
        record = decode(PlacementRecord, await call(Operation.GET_PLACEMENT, Scope(inventory.volume_id, ""), object_id))
        index, root = record.index_of(node_id), older.shard_root
        shards = (ShardSummary(index, record.layout.shard_hashes[index], root),) if root and index is not None else ()
        reports.append(ObjectReport(False, record, shards, older.all_roots))
    return reports
