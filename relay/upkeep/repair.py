"""Rebuilding shards from the others, and giving shards to relays that had none."""

from contextlib import suppress
from dataclasses import replace

from cbfs.crypto.hashes import digest
from cbfs.errors import CapacityError, CbfsError, IntegrityError
from cbfs.ids import NodeId, VolumeId
from cbfs.objects.placement import Assignment, PlacementRecord
from cbfs.relays.protocol import Operation, Scope
from cbfs.tasks import task_group
from relay.peer_protocol import PlacementUpdate, PushedShard, Rank
from relay.station import Station


async def rebuild(station: Station, volume_id: VolumeId, record: PlacementRecord) -> list[bytes]:
    """Every shard of the object, each checked against its hash."""
    layout, shards = record.layout, dict[int, bytes]()
    own = record.index_of(station.node_id)
    if own is not None and (shard := await station.on_disk(station.sound_shard, volume_id, record, own)):
        shards[own] = shard
    holders = sorted(record.assignments, key=lambda each: each.node_id not in station.peers.present)
    untried = iter([each for each in holders if each.node_id != station.node_id])

    async def fetch_one() -> None:
        for index, node_id in untried:
            with suppress(CbfsError):
                shard = await station.peers.call(
                    node_id, Operation.GET_SHARD, Scope(volume_id, ""), record.object_id, index
                )
                if digest(shard) == layout.shard_hashes[index]:
                    shards[index] = shard
                    return

    async with task_group() as nursery:
        for _ in range(layout.erasure.k - len(shards)):
            nursery.start_soon(fetch_one)

    def encode_again() -> list[bytes]:
        rebuilt = [bytes(each) for each in layout.erasure.split(layout.erasure.join(shards, layout.ciphertext_size))]
        if tuple(map(digest, rebuilt)) != layout.shard_hashes:
            raise IntegrityError("the shards do not make the object that the record describes")
        return rebuilt

    return await station.on_disk(encode_again)


async def put_back(station: Station, volume_id: VolumeId, record: PlacementRecord, index: int, shard: bytes) -> None:
    await station.on_disk(station.shards.put, volume_id, record.object_id, index, shard)
    station.suspects.discard((volume_id, record.object_id))
    station.counts["shards_healed"] += 1


def spares(station: Station, record: PlacementRecord) -> list[NodeId]:
    """The relays that could take a shard of the object, best first."""
    peers, named = station.peers, {node_id for _, node_id in record.assignments}
    staying = [each for each in named if not (peers.is_gone(each) or (station.is_leaving and each == station.node_id))]
    size = record.layout.erasure.shard_size(record.layout.ciphertext_size)
    with_room = {
        each.profile.node_id
        for each in peers.pool.listing()
        if each.profile.used_bytes + size <= each.profile.capacity_bytes
    }
    able = (peers.present.keys() & with_room) - named
    return [relay.profile.node_id for relay in peers.pool.for_new_shards(staying) if relay.profile.node_id in able]


async def hand_over(
    station: Station, volume_id: VolumeId, record: PlacementRecord, index: int, shard: bytes
) -> PlacementRecord:
    """The shard is on its new relay before any other record says so."""
    kept, old_hash = [each for each in record.assignments if each.shard_index != index], Rank.of(record).record_hash
    failure: CbfsError = CapacityError("no relay is free to take the shard")
    for spare in spares(station, record):
        new = replace(record, version=record.version + 1, assignments=tuple(sorted([*kept, Assignment(index, spare)])))
        try:
            push = PushedShard(volume_id, old_hash, new, shard)
            await station.peers.call(spare, Operation.PEER_RELAY_PUSH_SHARD, push, record.object_id, index)
        except CbfsError as error:
            # It may have the record though its answer was lost, so the next one must outrank it.
            failure, record = error.detached(), replace(record, version=new.version)
            continue
        await station.on_disk(station.records.swap_by_hash, volume_id, old_hash, new)
        await _announce(station, PlacementUpdate(volume_id, old_hash, new), [node_id for _, node_id in kept])
        return new
    raise failure


async def _announce(station: Station, update: PlacementUpdate, holders: list[NodeId]) -> None:
    """One that misses it is brought up to date by the next inventory."""

    async def tell(node_id: NodeId) -> None:
        with suppress(CbfsError):
            await station.peers.call(node_id, Operation.PEER_PLACEMENT_UPDATE, update, update.record.object_id)

    async with task_group() as nursery:
        for node_id in station.peers.present.keys() & holders:
            nursery.start_soon(tell, node_id)
