"""Inventories and pushes in the form of the first release, so that relays can be upgraded one at a time.

Such a relay cannot decode the newer form, and says so. It lists only the shard that its own record gives it, and
writes itself out of that record before it drops the shard, so it is as good a witness as any other.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from cbfs.codec import U64, View, decode
from cbfs.ids import Digest, NodeId, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import NO_OBJECT, Operation, Scope
from relay.peer_protocol import LEAST_ANSWERED, Inventory, KeptShard, Stock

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


class OlderStock(NamedTuple):
    rank: OlderRank | None
    shard_root: Digest | None
    all_roots: tuple[Digest, ...]


@immutable
class OlderPush:
    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord
    shard: View


async def take_older_inventory(call: Call, node_id: NodeId, inventory: Inventory) -> Sequence[Stock]:
    """Of the first few objects only, since that relay reads every shard that it is asked about."""
    questions = tuple(OlderQuestion(each.object_id, True) for each in inventory.questions[:LEAST_ANSWERED])
    answer = await call(
        Operation.INVENTORY, OlderInventory(inventory.volume_id, inventory.pointer, questions), NO_OBJECT
    )
    stocks = []
    for (object_id, _), older in zip(questions, decode(tuple[OlderStock, ...], answer), strict=False):
        if older.rank is None:
            stocks.append(Stock(False, None, (), ()))
            continue
        record = decode(PlacementRecord, await call(Operation.GET_PLACEMENT, Scope(inventory.volume_id, ""), object_id))
        index, root = record.index_of(node_id), older.shard_root
        shards = (KeptShard(index, record.layout.shard_hashes[index], root),) if root and index is not None else ()
        stocks.append(Stock(False, record, shards, older.all_roots))
    return stocks
