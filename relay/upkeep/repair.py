"""Rebuilds shards from the surviving ones, and moves shards to spare relays."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product

from cbfs.crypto.hashes import digest
from cbfs.errors import CapacityError, CbfsError, IntegrityError, InvalidError
from cbfs.ids import Digest, NodeId, VolumeId
from cbfs.objects import proof
from cbfs.objects.placement import Assignment, PlacementRecord
from cbfs.relays.protocol import Operation, Scope
from cbfs.tasks import task_group
from relay.context import RelayContext
from relay.older_peers import OlderPush
from relay.peer_protocol import PlacementUpdate, PushedShard, Replica, record_hash


async def fetch(
    context: RelayContext, volume_id: VolumeId, record: PlacementRecord, index: int, node_id: NodeId
) -> bytes:
    shard = await context.peers.call(node_id, Operation.GET_SHARD, Scope(volume_id, ""), record.object_id, index)
    if await context.on_disk(digest, shard) != record.layout.shard_hashes[index]:
        raise IntegrityError("a relay served a shard that fails its hash")
    return shard


async def rebuild(
    context: RelayContext,
    volume_id: VolumeId,
    record: PlacementRecord,
    claimed: Mapping[NodeId, Collection[int]] | None = None,
) -> list[bytes]:
    """Returns all the object's shards, checked against their hashes. `claimed` adds sources beyond the record."""
    layout, peers = record.layout, context.peers

    def read_own() -> dict[int, bytes]:
        found = {at: context.shards.get(volume_id, record.object_id, at) for at in range(layout.erasure.total)}
        return {index: shard for index, shard in found.items() if shard and digest(shard) == layout.shard_hashes[index]}

    shards = dict[int, bytes]()
    with suppress(OSError):
        shards = await context.on_disk(read_own)
    listed = {Assignment(index, node_id) for node_id, indices in (claimed or {}).items() for index in indices}
    sources = (each for each in listed | set(record.assignments) if each.shard_index < layout.erasure.total)
    untried = sorted(
        (each for each in sources if each.node_id != context.node_id),
        key=lambda each: (each.node_id not in peers.present, each not in listed, peers.is_slow(each.node_id), each),
    )
    taken = set(shards)

    async def fetch_one() -> None:
        while source := next((each for each in untried if each.shard_index not in taken), None):
            untried.remove(source)
            taken.add(source.shard_index)
            try:
                shards[source.shard_index] = await fetch(context, volume_id, record, *source)
                return
            except CbfsError:
                taken.remove(source.shard_index)

    async with task_group() as nursery:
        for _ in range(layout.erasure.k - len(shards)):
            nursery.start_soon(fetch_one)

    def encode_again() -> list[bytes]:
        if any(not 0 < len(each) == layout.erasure.shard_size(layout.ciphertext_size) for each in shards.values()):
            raise IntegrityError("the shards are not of the size that the record gives")
        rebuilt = [bytes(each) for each in layout.erasure.split(layout.erasure.join(shards, layout.ciphertext_size))]
        if tuple(map(digest, rebuilt)) != layout.shard_hashes:
            raise IntegrityError("the shards do not make the object that the record describes")
        return rebuilt

    return await context.on_disk(encode_again)


async def roots_of(context: RelayContext, shards: Iterable[bytes]) -> tuple[Digest, ...]:
    return await context.on_disk(lambda: tuple(map(proof.shard_root, shards)))


async def restore_shard(
    context: RelayContext, volume_id: VolumeId, record: PlacementRecord, index: int, shard: bytes
) -> None:
    await context.on_disk(context.shards.put, volume_id, record.object_id, index, shard)
    context.inventory.suspects.discard((volume_id, record.object_id))
    context.counts["shards_healed"] += 1


def spares(context: RelayContext, volume_id: VolumeId, record: PlacementRecord) -> list[NodeId]:
    """Returns the relays that could take a shard of the object, best first. Any that has lost one comes last."""
    peers, named = context.peers, {node_id for _, node_id in record.assignments}
    staying = [each for each in named if each in peers.present or (each == context.node_id and not context.is_leaving)]
    size = record.layout.erasure.shard_size(record.layout.ciphertext_size)
    profiles = (each.profile for each in peers.pool.listing())
    with_room = {each.node_id for each in profiles if each.used_bytes + size <= each.capacity_bytes}
    able = (peers.present.keys() & with_room) - named
    suspicions = context.suspicions.get((volume_id, record.object_id), {})
    ranked = (relay.profile.node_id for relay in peers.pool.for_new_shards(staying))
    return sorted(
        (each for each in ranked if each in able),
        key=lambda each: (suspicions[each].since if each in suspicions else -1, peers.is_slow(each)),
    )


async def hand_over(
    context: RelayContext,
    volume_id: VolumeId,
    record: PlacementRecord,
    index: int,
    shard: bytes,
    roots: tuple[Digest, ...] = (),
    force: bool = False,
) -> PlacementRecord:
    """Pushes the shard to a spare, then updates this relay's record, then tells the other holders to check."""
    failure: CbfsError = CapacityError("no relay is free to take the shard")
    free = spares(context, volume_id, record)
    for is_forced, spare in product((False, True) if force else (False,), free):
        new = record.with_holders({index: spare})
        push = partial(context.peers.call, spare, Operation.PEER_RELAY_PUSH_SHARD, object_id=new.object_id, index=index)
        try:
            try:
                await push(PushedShard(volume_id, new, roots, is_forced, shard))
            except InvalidError:
                await push(OlderPush(volume_id, record_hash(record), new, shard))
        except CbfsError as error:
            failure = error.detached()
            continue
        await context.on_disk(context.records.replace_placement, volume_id, record, new)
        others = [node_id for _, node_id in record.assignments]
        await announce(context, PlacementUpdate(volume_id, record_hash(record), new), others)
        return new
    raise failure


async def announce(context: RelayContext, hint: PlacementUpdate | Replica, node_ids: Iterable[NodeId]) -> None:
    """Sends a hint to the reachable peers. One that misses it finds the change in its next inventory."""
    operation = Operation.REPLICATE_PLACEMENT if isinstance(hint, Replica) else Operation.PEER_PLACEMENT_UPDATE

    async def tell(node_id: NodeId) -> None:
        with suppress(CbfsError):
            await context.peers.call(node_id, operation, hint, hint.record.object_id)

    await context.peers.on_each([each for each in node_ids if each in context.peers.present], tell)
