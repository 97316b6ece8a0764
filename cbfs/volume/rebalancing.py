"""Spreading a volume's shards over the relays in proportion to their capacity."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from cbfs.chain.records import Region
from cbfs.errors import CbfsError, ConflictError
from cbfs.ids import NodeId, ObjectId
from cbfs.objects.placement import Assignment, PlacementRecord, StoredObject
from cbfs.relays.connection import RelayConnection
from cbfs.relays.download import fetch_shard, find_placements
from cbfs.relays.quorum import explain, on_each
from cbfs.relays.scrub import choose_holders, rank_assignments
from cbfs.volume.heads import with_forks
from cbfs.volume.repository import Repository
from cbfs.volume.store import ObjectStore


@dataclass(slots=True)
class Rebalancing:
    moved_shards: int = 0
    moved_bytes: int = 0
    failed: int = 0


async def _current(store: ObjectStore, stored: StoredObject) -> PlacementRecord:
    records = await find_placements(store.pool, store.access, stored)
    holders = choose_holders(rank_assignments(stored, records.values()))
    return replace(stored, holders=()).placement().with_holders(holders)


async def _move(
    store: ObjectStore, stored: StoredObject, record: PlacementRecord, old: Assignment, target: NodeId
) -> PlacementRecord:
    """Copies one shard to `target`. The old relay deletes its copy by itself, once it has verified the new one."""
    descriptor, index, pool = stored.descriptor, old.shard_index, store.pool
    source, destination = pool.get(old.node_id), pool.get(target)
    if source is None or destination is None:
        raise CbfsError("a relay has left")
    shard = await fetch_shard(store.access, source, descriptor, index)
    await store.access.put_shard(destination, descriptor.object_id, index, shard, descriptor.shard_hashes[index])
    await fetch_shard(store.access, destination, descriptor, index)
    new, held = record.with_holders({index: target}), await find_placements(pool, store.access, stored)

    async def send_record(relay: RelayConnection) -> None:
        """Updates the relay's own record instead of copying another's, which may be false."""
        if theirs := held.get(relay):
            await store.access.put_placement(relay, theirs.with_holders({index: target}), theirs.version)
        else:
            await store.access.put_placement(relay, new, 0)

    await send_record(destination)
    others = [relay for relay, theirs in held.items() if relay is not destination and old in theirs.assignments]
    updated, failures = await on_each(others, send_record, len(others))
    if not updated:
        raise explain("no holder took the new placement", failures, ConflictError)
    return new


async def rebalance(repository: Repository, progress: Callable[[int], None] = lambda _: None) -> Rebalancing:
    store, report, found = repository.store, Rebalancing(), dict[ObjectId, StoredObject]()
    for head in await with_forks(repository):
        found |= {entry.stored.object_id: entry.stored for entry in await head.objects(await head.latest())}
    objects = list(found.values())
    await store.pool.refresh(max_age=0)
    capacities = {
        relay.profile.node_id: max(1, listed.profile.capacity_bytes)
        for relay in store.pool.for_new_shards()
        if (listed := store.pool.listed(relay.profile.node_id)) and await relay.answers()
    }
    regions = {each.profile.node_id: each.profile.region_hint for each in store.pool.listing()}
    records, loads = [await _current(store, stored) for stored in objects], Counter[NodeId]()
    sizes = [stored.descriptor.erasure.shard_size(stored.descriptor.ciphertext_size) for stored in objects]
    for record, size in zip(records, sizes, strict=True):
        loads.update({node_id: size for _, node_id in record.assignments})
    for stored, record, size in zip(objects, records, sizes, strict=True):
        while move := best_move(record, size, loads, capacities, regions):
            try:
                record = await _move(store, stored, record, *move)
            except CbfsError:
                report.failed += 1
                break
            loads.update({move[0].node_id: -size, move[1]: size})
            report.moved_shards, report.moved_bytes = report.moved_shards + 1, report.moved_bytes + size
        progress(stored.descriptor.size_bytes)
    return report


def best_move(
    record: PlacementRecord,
    size: int,
    loads: Counter[NodeId],
    capacities: dict[NodeId, int],
    regions: dict[NodeId, Region],
) -> tuple[Assignment, NodeId] | None:
    """Picks a move from a relay above its fair share to one below, if it evens them out and overloads no region."""
    fair = sum(loads[node_id] for node_id in capacities) / max(1, sum(capacities.values()))
    held = [each for each in record.assignments if each.node_id in capacities]
    free = [node_id for node_id in capacities if record.index_of(node_id) is None]
    region_counts = Counter(regions.get(node_id) for _, node_id in record.assignments)
    for source in sorted(held, key=lambda each: -loads[each.node_id] / capacities[each.node_id]):
        region, fuller = regions.get(source.node_id), loads[source.node_id] / capacities[source.node_id]
        for target in sorted(free, key=lambda node_id: (loads[node_id] + size) / capacities[node_id]):
            emptier, after = loads[target] / capacities[target], (loads[target] + size) / capacities[target]
            keeps_spread = regions.get(target) == region or region_counts[regions.get(target)] < region_counts[region]
            if keeps_spread and emptier < fair < fuller and after < fuller:
                return source, target
    return None
