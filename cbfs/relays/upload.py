"""Storing one object: its shards first, then the record of where they went."""

from collections.abc import Sequence
from contextlib import suppress

from cbfs.errors import CbfsError, ConflictError, UnavailableError
from cbfs.objects.descriptor import ObjectDescriptor
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import Assignment, StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pool import RelayPool
from cbfs.relays.quorum import explain, on_each


def write_quorum(erasure: Erasure) -> int:
    """A write counts once it would survive the loss of one more relay."""
    return erasure.k + 1


async def writable_relays(pool: RelayPool, erasure: Erasure) -> list[RelayConnection]:
    await pool.refresh()
    relays = pool.for_new_shards()
    if len(relays) < erasure.total or relays[erasure.total - 1].silent:
        await pool.refresh(max_age=1)
        relays = pool.for_new_shards()
    if len(relays) < write_quorum(erasure):
        raise UnavailableError(
            f"only {len(relays)} relays can take shards, and erasure {erasure} needs {write_quorum(erasure)}"
        )
    return relays


async def probe_relays(pool: RelayPool, erasure: Erasure) -> None:
    """Fails unless enough relays answer for a write to count."""

    async def ping(relay: RelayConnection) -> None:
        if not await relay.answers():
            raise UnavailableError(f"{relay} does not answer")

    needed = write_quorum(erasure)
    answered, failures = await on_each(await writable_relays(pool, erasure), ping, needed)
    if len(answered) < needed:
        raise explain(f"only {len(answered)} of the {needed} relays needed answer", failures)


async def store_object(
    pool: RelayPool, access: VolumeAccess, descriptor: ObjectDescriptor, shards: Sequence[bytes], attempt: int
) -> StoredObject:
    erasure = descriptor.erasure
    needed = write_quorum(erasure)
    candidates = await writable_relays(pool, erasure)
    first, spares = candidates[: erasure.total], candidates[erasure.total :]

    async def place(relay: RelayConnection) -> tuple[int, RelayConnection]:
        index = first.index(relay)
        while True:
            try:
                await access.put_shard(
                    relay, descriptor.object_id, index, shards[index], descriptor.shard_hashes[index]
                )
            except CbfsError:
                if not spares:
                    raise
                relay = spares.pop(0)
            else:
                return index, relay

    placed, failures = await on_each(first, place, needed)
    holders = dict(placed.values())
    if len(holders) < needed:
        raise explain(f"only {len(holders)} of the {needed} relays needed took a shard", failures, UnavailableError)

    assignments = (Assignment(index, relay.profile.node_id) for index, relay in holders.items())
    stored = StoredObject(descriptor, tuple(sorted(assignments)))
    record = stored.placement(version=attempt)

    async def tell(relay: RelayConnection) -> None:
        # The relay may hold the record of any earlier attempt, with other assignments.
        for expected_version in reversed(range(1, attempt)):
            with suppress(ConflictError):
                return await access.put_placement(relay, record, expected_version)
        return await access.put_placement(relay, record, 0)

    told, failures = await on_each(list(holders.values()), tell, needed)
    if len(told) < needed:
        raise explain(f"only {len(told)} of the {needed} relays needed took a placement", failures, UnavailableError)
    return stored
