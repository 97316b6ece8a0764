"""Storing one object: its shards first, then the record of where they went."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from cbfs.errors import ConflictError, UnavailableError
from cbfs.ids import NodeId
from cbfs.objects.descriptor import ObjectDescriptor
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import Assignment, PlacementRecord, StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pool import RelayPool
from cbfs.relays.quorum import Quorum, explain, on_each

_MAX_BACKLOG = 24 * 2**20
"""The bytes of objects that may stay in memory for a slow relay. Beyond this, it is assigned no more shards."""


def write_quorum(erasure: Erasure) -> int:
    """Returns how many relays must store a write: enough that it would survive the loss of one more."""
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
    """Raises unless enough relays answer to make a write quorum."""

    async def ping(relay: RelayConnection) -> None:
        if not await relay.answers():
            raise UnavailableError(f"{relay} does not answer")

    needed = write_quorum(erasure)
    answered, failures = await on_each(await writable_relays(pool, erasure), ping, needed)
    if len(answered) < needed:
        raise explain(f"only {len(answered)} of the {needed} relays needed answer", failures)


@dataclass(slots=True)
class SealedObject:
    """An encrypted object, reused by retries: relays that hold its shards would refuse those of a second encryption."""

    descriptor: ObjectDescriptor
    shards: list[bytes]
    attempts: int = 0
    taken: dict[NodeId, int] = field(default_factory=dict)
    """The index of the shard that each relay has taken, which a later attempt does not send again."""

    @property
    def bytes_to_send(self) -> int:
        return sum(len(shard) for index, shard in enumerate(self.shards) if index not in self.taken.values())


class Upload:
    """One attempt to store an object. It does not wait for a slow relay, whose shard and record follow later."""

    def __init__(self, pool: RelayPool, access: VolumeAccess, sealed: SealedObject) -> None:
        sealed.attempts += 1
        self.on_complete: Callable[[], object] = lambda: None
        """Called if the last of the K+M relays stores its shard and record after `run` has returned."""
        self._pool = pool
        self._access = access
        self._descriptor = sealed.descriptor
        self._shards = dict(enumerate(sealed.shards))
        self._attempt = sealed.attempts
        self._taken = sealed.taken
        self._needed = write_quorum(sealed.descriptor.erasure)
        self._spares: list[RelayConnection] = []
        self._holders: dict[int, RelayConnection] = {}
        self._placing: set[int] = set()
        self._stragglers: dict[int, RelayConnection] = {}
        self._record: PlacementRecord | None = None
        self._decided = trio.Event()
        self._placed = Quorum(self._needed)
        self._recorded = Quorum(self._needed)

    @property
    def is_complete(self) -> bool:
        return self._recorded.successes == self._descriptor.erasure.total

    async def run(self) -> StoredObject:
        candidates = await writable_relays(self._pool, self._descriptor.erasure)
        keeping_up = [relay for relay in candidates if relay.backlog < _MAX_BACKLOG]
        self._assign(keeping_up if len(keeping_up) >= self._needed else candidates)
        self._shards = {index: self._shards[index] for index in self._holders}
        for index, relay in self._holders.items():
            self._placed.expect(relay)
            self._pool.in_background(self._deliver, index)
        try:
            await self._require(self._placed, "a shard")
            assignments = (Assignment(index, relay.profile.node_id) for index, relay in self._holders.items())
            stored = StoredObject(self._descriptor, tuple(assignments))
            self._record = stored.placement(version=self._attempt)
            self._spares = []
            for relay in self._holders.values():
                self._recorded.expect(relay)
        finally:
            self._decided.set()
        await self._require(self._recorded, "a placement")
        self._stragglers = {index: self._holders[index] for index in self._placing}
        for relay in self._stragglers.values():
            relay.backlog += self._descriptor.ciphertext_size
        return stored

    def _assign(self, candidates: list[RelayConnection]) -> None:
        """A relay keeps the shard that it took in an earlier attempt, and the others go to the best of the rest."""
        # An unresponsive relay that another could replace must not make every attempt fail.
        usable = [relay for place, relay in enumerate(candidates) if place < len(self._shards) or not relay.silent]
        kept = {self._taken[node]: relay for relay in usable if (node := relay.profile.node_id) in self._taken}
        self._spares = [relay for relay in candidates if relay not in kept.values()]
        for index in self._shards:
            if index in kept or self._spares:
                self._holders[index] = kept.get(index) or self._spares.pop(0)

    async def _require(self, quorum: Quorum, what: str) -> None:
        if not await quorum.wait():
            summary = f"only {quorum.successes} of the {self._needed} relays needed took {what}"
            raise explain(summary, quorum.failures, UnavailableError)

    async def _deliver(self, index: int) -> None:
        self._placing.add(index)
        relay = await self._place(index)
        self._placing.remove(index)
        if index in self._stragglers:
            self._stragglers[index].backlog -= self._descriptor.ciphertext_size
        await self._decided.wait()
        if relay and self._record:
            try:
                await self._send_record(relay, self._record)
            except Exception as error:
                if not isinstance(error, UnavailableError):
                    # It may be refusing the record because it no longer has the shard.
                    self._taken.pop(relay.profile.node_id, None)
                self._recorded.record_answer(relay, error)
            else:
                self._recorded.record_answer(relay)
                if self.is_complete:
                    self.on_complete()

    async def _place(self, index: int) -> RelayConnection | None:
        descriptor, shard = self._descriptor, self._shards.pop(index)
        while True:
            relay = self._holders[index]
            try:
                if self._taken.get(relay.profile.node_id) != index:
                    shard_hash = descriptor.shard_hashes[index]
                    await self._access.put_shard(relay, descriptor.object_id, index, shard, shard_hash)
                    self._taken[relay.profile.node_id] = index
            except Exception as error:
                self._placed.record_answer(relay, error)
                self._recorded.record_answer(relay, error)
            else:
                self._placed.record_answer(relay)
                return relay
            if not self._spares:
                del self._holders[index]
                return None
            self._holders[index] = self._spares.pop(0)
            self._placed.expect(self._holders[index])

    async def _send_record(self, relay: RelayConnection, record: PlacementRecord) -> None:
        # The relay may hold the record of any earlier attempt, with other assignments.
        for expected_version in reversed(range(1, self._attempt)):
            with suppress(ConflictError):
                return await self._access.put_placement(relay, record, expected_version)
        return await self._access.put_placement(relay, record, 0)
