"""The shards that each relay claims to store. The ledger has no placements, so rent and challenges use these."""

from itertools import chain

from cbfs.chain.custody import MAX_SURVEYED, ReportShards, ShardChallenge
from cbfs.chain.records import RelayStatus, StorageCommitment
from cbfs.codec import U8, U64
from cbfs.database import Table
from cbfs.errors import ConflictError, InvalidError
from cbfs.ids import Address, Digest, NodeId, ObjectId, VolumeId
from ledger.context import Context
from ledger.rules import volumes
from ledger.rules.objects import OBJECTS, is_live
from ledger.rules.relay_registry import operated

CLAIMS = Table[int]("ras:claim", U8)
"""The claimed shard's index, keyed by relay, volume and object."""

COUNTS = Table[int]("ras:claim-count", U64)
CHALLENGES = Table[ShardChallenge]("ras:por-challenge", ShardChallenge)


def _count(context: Context, key: bytes, gain: int) -> None:
    if count := (COUNTS.get(context.state, key) or 0) + gain:
        COUNTS.put(context.state, key, count)
    else:
        COUNTS.delete(context.state, key)


def drop(context: Context, node_id: NodeId, volume_id: VolumeId, object_id: ObjectId) -> None:
    if CLAIMS.get(context.state, node_id + volume_id + object_id) is not None:
        CLAIMS.delete(context.state, node_id + volume_id + object_id)
        _count(context, node_id + volume_id, -1)


def drop_all_of_relay(context: Context, node_id: NodeId) -> None:
    for table in (CLAIMS, COUNTS):
        table.clear(context.state, node_id)


def drop_some_of_volume(context: Context, node_id: NodeId, volume_id: VolumeId, most: int) -> int:
    dropped = CLAIMS.clear(context.state, node_id + volume_id, most)
    _count(context, node_id + volume_id, -dropped)
    return dropped


def share(context: Context, node_id: NodeId, volume: StorageCommitment) -> int:
    """Counts a relay's claims in a volume. Stale claims linger, so the count is capped at one per live object."""
    return min(COUNTS.get(context.state, node_id + volume.volume_id) or 0, volume.object_count)


def report(context: Context, sender: Address, request: ReportShards) -> None:
    """Adds and drops claims. Any that no longer apply are skipped, since the relay's survey is slightly old."""
    node_id, volume_id = request.node_id, request.volume_id
    if operated(context, sender, node_id).status is RelayStatus.DISABLED and request.held:
        raise ConflictError("a disabled relay earns nothing")
    if len(request.held) + len(request.dropped) > 2 * MAX_SURVEYED:
        raise InvalidError("the report is too long")
    if (volume := volumes.find(context, volume_id)) is None:
        return
    challenge, total = CHALLENGES.get(context.state, node_id), volume.erasure.total
    for object_id in request.dropped:
        if not (challenge and (challenge.volume_id, challenge.object_id) == (volume_id, object_id)):
            drop(context, node_id, volume_id, object_id)
    for object_id, index in request.held:
        key, record = node_id + volume_id + object_id, OBJECTS.get(context.state, volume_id + object_id)
        if record and is_live(context, volume_id, record) and index < total and CLAIMS.get(context.state, key) is None:
            CLAIMS.put(context.state, key, index)
            _count(context, node_id + volume_id, 1)


def pick(context: Context, node_id: NodeId, seed: Digest) -> tuple[VolumeId, ObjectId, int] | None:
    """Picks one of a relay's claims. Object ids are hashes, so the first after a random id is nearly uniform."""
    counts = list(COUNTS.scan(context.state, node_id))
    place = int.from_bytes(seed[-8:]) % (sum(count for _, count in counts) or 1)
    for volume_id, count in counts:
        if (place := place - count) < 0:
            prefix = node_id + volume_id
            object_id, index = next(chain(CLAIMS.scan(context.state, prefix, seed), CLAIMS.scan(context.state, prefix)))
            return VolumeId(volume_id), ObjectId(object_id), index
    return None
