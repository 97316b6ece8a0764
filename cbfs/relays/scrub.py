"""Checking every shard of an object, and putting back those that are missing or wrong."""

from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.errors import AuthError, CbfsError
from cbfs.objects.descriptor import rebuild_ciphertext
from cbfs.objects.placement import Assignment, StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.connection import RelayConnection
from cbfs.relays.download import fetch_shard, find_placements
from cbfs.relays.pool import RelayPool
from cbfs.relays.quorum import on_each


class Scrub:
    def __init__(self, pool: RelayPool, access: VolumeAccess, stored: StoredObject) -> None:
        self.sound: dict[int, RelayConnection] = {}
        self._pool = pool
        self._access = access
        self._stored = stored
        self._shards: dict[int, bytes] = {}
        self._versions: dict[RelayConnection, int] = {}
        self._assigned: dict[RelayConnection, int] = {}

    async def check(self) -> None:
        """Reads each shard from the relay that should have it."""
        records = await find_placements(self._pool, self._access, self._stored)
        self._versions = {relay: record.version for relay, record in records.items()}
        newest_first = sorted([self._stored.placement(), *records.values()], key=lambda record: -record.version)
        accounts = list(dict.fromkeys(frozenset(record.assignments) for record in newest_first))
        # Any one relay can claim the highest version, so an object is not lost on that record's word alone.
        for assignments in accounts:
            await self._check_at(assignments)
            if len(self.sound) >= self._stored.descriptor.erasure.k:
                return
        if len(accounts) > 1:
            await self._check_at(accounts[0])

    async def _check_at(self, assignments: frozenset[Assignment]) -> None:
        self.sound, self._shards = {}, {}
        self._assigned = {relay: index for index, node in sorted(assignments) if (relay := self._pool.get(node))}
        is_up = {relay: not self._pool.is_absent(relay) or await relay.answers() for relay in self._assigned}
        asked = [relay for relay in self._assigned if is_up[relay]]
        found, failures = await on_each(asked, self._read, len(asked))
        if not found and failures and all(isinstance(failure, AuthError) for failure in failures):
            raise failures[0]
        for relay, shard in found.items():
            self.sound[self._assigned[relay]] = relay
            self._shards[self._assigned[relay]] = shard

    def failing(self) -> list[RelayConnection]:
        return [relay for relay, index in self._assigned.items() if index not in self.sound]

    async def _read(self, relay: RelayConnection) -> bytes:
        return await fetch_shard(self._access, relay, self._stored.descriptor, self._assigned[relay])

    async def repair(self) -> None:
        """After `check`: a shard goes back to its own relay if that takes it, or else to one with none."""
        descriptor = self._stored.descriptor
        ciphertext = await trio.to_thread.run_sync(rebuild_ciphertext, descriptor, self._shards)
        shards = await trio.to_thread.run_sync(descriptor.erasure.split, ciphertext)
        free = [
            relay
            for relay in self._pool.for_new_shards(beside=[relay.profile.node_id for relay in self.sound.values()])
            if relay not in self._assigned
        ]
        for index, shard in enumerate(shards):
            own = [relay for relay, assigned in self._assigned.items() if assigned == index]
            staying = [
                relay for relay in own if (listed := self._pool.listed(relay.profile.node_id)) and listed.assignable
            ]
            for relay in [*staying, *free, *(relay for relay in own if relay not in staying)]:
                if index in self.sound or relay in self.sound.values():
                    continue
                with suppress(CbfsError):
                    await self._access.put_shard(
                        relay, descriptor.object_id, index, shard, descriptor.shard_hashes[index]
                    )
                    self.sound[index] = relay
        # A relay that is only away keeps its assignment unless another has taken its shard.
        holders = {index: relay for relay, index in self._assigned.items()} | self.sound
        assignments = tuple(Assignment(index, holders[index].profile.node_id) for index in sorted(holders))
        record = replace(self._stored, holders=assignments).placement(max(self._versions.values(), default=1) + 1)

        async def tell(relay: RelayConnection) -> None:
            await self._access.put_placement(relay, record, self._versions.get(relay, 0))

        told, _ = await on_each(list(self.sound.values()), tell, len(self.sound))
        if not told.keys() & self._assigned.keys():
            # A shard on a new relay does not count unless one of the old holders knows where it is.
            self.sound = {index: relay for index, relay in self.sound.items() if relay in self._assigned}
