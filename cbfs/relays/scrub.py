"""Checking every shard of an object, and repairing those that are missing or corrupt."""

from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.errors import AuthError, CbfsError
from cbfs.ids import NodeId
from cbfs.objects.descriptor import rebuild_ciphertext
from cbfs.objects.placement import Assignment, PlacementRecord, StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.connection import RelayConnection
from cbfs.relays.download import fetch_shard, find_placements
from cbfs.relays.pool import RelayPool
from cbfs.relays.quorum import on_each


def rank_assignments(stored: StoredObject, records: Iterable[PlacementRecord]) -> list[Assignment]:
    """Ranks assignments by how many records list them, then by the writer's own list. Versions are not trusted."""
    votes = Counter(each for record in records for each in record.assignments)
    return sorted({*votes, *stored.holders}, key=lambda each: (-votes[each], each not in stored.holders, each))


def choose_holders(ranked: Iterable[Assignment]) -> dict[int, NodeId]:
    holders: dict[int, NodeId] = {}
    for index, node_id in ranked:
        if index not in holders and node_id not in holders.values():
            holders[index] = node_id
    return holders


class Scrub:
    """Checks and repairs one object. Any relay's record may be false, so none is copied over another relay's."""

    def __init__(self, pool: RelayPool, access: VolumeAccess, stored: StoredObject) -> None:
        self.healthy: dict[int, RelayConnection] = {}
        self._pool = pool
        self._access = access
        self._stored = stored
        self._shards: dict[int, bytes] = {}
        self._records: dict[RelayConnection, PlacementRecord] = {}
        self._assigned: dict[RelayConnection, int] = {}

    async def check(self) -> None:
        """Reads each shard from the relay that should have it, or else from another that some record names."""
        self._records = await find_placements(self._pool, self._access, self._stored)
        untried = rank_assignments(self._stored, self._records.values())
        self._assigned = self._connections(choose_holders(untried))
        failures: list[CbfsError] = []
        while holders := choose_holders(untried):
            failures += await self._read(self._connections(holders))
            used = {relay.profile.node_id for relay in self.healthy.values()}
            untried = [each for each in untried if holders.get(each.shard_index) != each.node_id]
            untried = [each for each in untried if each.shard_index not in self.healthy and each.node_id not in used]
        if not self.healthy and failures and all(isinstance(failure, AuthError) for failure in failures):
            raise failures[0]

    def _connections(self, holders: Mapping[int, NodeId]) -> dict[RelayConnection, int]:
        return {relay: index for index, node_id in sorted(holders.items()) if (relay := self._pool.get(node_id))}

    async def _read(self, indices: Mapping[RelayConnection, int]) -> list[CbfsError]:
        async def read(relay: RelayConnection) -> bytes:
            return await fetch_shard(self._access, relay, self._stored.descriptor, indices[relay])

        asked = [relay for relay in indices if not self._pool.is_absent(relay) or await relay.answers()]
        found, failures = await on_each(asked, read, len(asked))
        for relay, shard in found.items():
            self.healthy[indices[relay]], self._shards[indices[relay]] = relay, shard
        return failures

    def failing(self) -> list[RelayConnection]:
        return [relay for relay, index in self._assigned.items() if index not in self.healthy]

    async def repair(self) -> None:
        """After `check`, rebuilds each bad shard on its own relay if that stores it, or else on one with no shard."""
        descriptor, restored = self._stored.descriptor, dict[int, NodeId]()
        ciphertext = await trio.to_thread.run_sync(rebuild_ciphertext, descriptor, self._shards)
        shards = await trio.to_thread.run_sync(descriptor.erasure.split, ciphertext)
        ranked = self._pool.for_new_shards(beside=[relay.profile.node_id for relay in self.healthy.values()])
        free = [relay for relay in ranked if relay not in self._assigned or self._assigned[relay] in self.healthy]
        for index, shard in enumerate(shards):
            own = [relay for relay, assigned in self._assigned.items() if assigned == index]
            staying = [
                relay for relay in own if (listed := self._pool.listed(relay.profile.node_id)) and listed.assignable
            ]
            for relay in [*staying, *free, *(relay for relay in own if relay not in staying)]:
                if index in self.healthy or relay in self.healthy.values():
                    continue
                with suppress(CbfsError):
                    shard_hash = descriptor.shard_hashes[index]
                    await self._access.put_shard(relay, descriptor.object_id, index, shard, shard_hash)
                    # Read it back, or a relay that acknowledges without storing would be chosen at every repair.
                    await fetch_shard(self._access, relay, descriptor, index)
                    self.healthy[index], restored[index] = relay, relay.profile.node_id
        # An unreachable relay keeps its assignment, unless another relay has taken its shard.
        assigned = tuple(Assignment(index, relay.profile.node_id) for relay, index in self._assigned.items())
        healthy = {index: relay.profile.node_id for index, relay in self.healthy.items()}
        first = replace(self._stored, holders=assigned).placement().with_holders(healthy)

        async def send_record(relay: RelayConnection) -> None:
            if (held := self._records.get(relay)) is None:
                await self._access.put_placement(relay, first, 0)
            elif set((new := held.with_holders(restored)).assignments) != set(held.assignments):
                await self._access.put_placement(relay, new, held.version)

        updated, _ = await on_each(list(self.healthy.values()), send_record, len(self.healthy))
        if not updated.keys() & self._assigned.keys():
            # A shard on a new relay does not count unless one of the old holders knows where it is.
            self.healthy = {index: relay for index, relay in self.healthy.items() if relay in self._assigned}
