"""Fetching any K valid shards of an object, despite relays that are down, slow or return bad data."""

import logging
import math
from collections.abc import Iterable

import trio

from cbfs.crypto.hashes import digest
from cbfs.errors import CbfsError, IntegrityError, NotFoundError
from cbfs.objects.descriptor import ObjectDescriptor
from cbfs.objects.placement import Assignment, PlacementRecord, StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.connection import LATENCY_SLACK, RelayConnection
from cbfs.relays.pool import RelayPool
from cbfs.relays.quorum import explain, on_each
from cbfs.tasks import background_tasks
from cbfs.transport.progress import MIN_RATE, with_queue_delay

log = logging.getLogger(__name__)

_FIRST_HEDGE_DELAY = 1.0
_MIN_HEDGE_DELAY, _MAX_HEDGE_DELAY = 0.001, 5.0
_UNEVEN_SHARE_FACTOR = 8


async def fetch_shard(access: VolumeAccess, relay: RelayConnection, descriptor: ObjectDescriptor, index: int) -> bytes:
    shard = await access.get_shard(relay, descriptor.object_id, index)
    if digest(shard) != descriptor.shard_hashes[index]:
        raise IntegrityError(f"{relay}: the shard fails its hash")
    return shard


async def find_placements(
    pool: RelayPool, access: VolumeAccess, stored: StoredObject
) -> dict[RelayConnection, PlacementRecord]:
    """Asks every relay where the object's shards are. Records with a different shard layout are ignored."""
    await pool.refresh(max_age=1)
    needed, layout = stored.descriptor.erasure.k, stored.placement().layout
    found: dict[RelayConnection, PlacementRecord] = {}
    present = [relay for relay in pool.all() if not pool.is_absent(relay)]
    for relays in (present, [relay for relay in pool.all() if relay not in present]):
        if len(found) < needed:
            answers, _ = await on_each(relays, lambda relay: access.get_placement(relay, stored.object_id), needed)
            found |= answers
    return {relay: record for relay, record in found.items() if record.layout == layout}


class ShardFetch:
    """A hedged read: it requests K shards, and a spare as soon as one fails or falls well behind the others.

    Results are added to `shards`, which may already hold some from a failed attempt.
    """

    def __init__(self, pool: RelayPool, access: VolumeAccess, stored: StoredObject, shards: dict[int, bytes]) -> None:
        self.damaged = 0
        self._pool = pool
        self._access = access
        self._stored = stored
        self._needed = stored.descriptor.erasure.k
        self._shards = shards
        self._failures: list[CbfsError] = []
        self._asked: set[Assignment] = set()
        self._waiting: set[tuple[int, RelayConnection]] = set()
        self._changed = trio.Event()

    async def run(self) -> dict[int, bytes]:
        await self._pool.refresh()
        holders, pool = self._stored.holders, self._pool
        present = [each for each in holders if (relay := pool.get(each.node_id)) and not pool.is_absent(relay)]
        await self._gather(present)
        if len(self._shards) < self._needed:
            records = await find_placements(pool, self._access, self._stored)
            # A relay that has come back on another port is worth a second try.
            self._asked = {asked for asked in self._asked if self._is_unchanged(asked)}
            moved = (assignment for record in records.values() for assignment in record.assignments)
            await self._gather({*moved, *holders} - self._asked)
        if len(self._shards) < self._needed:
            # Placement records can be lost or wrong while the shards are intact, so ask everywhere and check the hash.
            relays = [relay.profile.node_id for relay in pool.all() if not pool.is_absent(relay)]
            indices = set(range(self._stored.descriptor.erasure.total)) - self._shards.keys()
            await self._gather({Assignment(index, node) for index in indices for node in relays} - self._asked)
        if len(self._shards) < self._needed:
            summary = f"only {len(self._shards)} of the {self._needed} shards needed could be read"
            raise explain(f"{summary} (object {self._stored.object_id.hex()[:16]})", self._failures)
        return self._shards

    def _is_unchanged(self, assignment: Assignment) -> bool:
        relay = self._pool.get(assignment.node_id)
        return relay is None or relay.silent

    async def _gather(self, assignments: Iterable[Assignment]) -> None:
        queue = [(index, relay) for index, node in assignments if (relay := self._pool.get(node))]
        # Data shards need no decoding, so the lowest indices go first.
        nearest = min((relay.round_trip for _, relay in queue), default=0.0)
        is_last_resort = {relay: self._pool.is_absent(relay) for _, relay in queue}
        is_slow = {relay: relay.is_deprioritised or relay.is_farther_than(nearest) for _, relay in queue}
        queue.sort(key=lambda item: (is_last_resort[item[1]], is_slow[item[1]], item[0]))
        started, received_before = trio.current_time(), self._pool.progress.received.total
        spares = 0
        self._waiting = set()
        async with background_tasks() as nursery:
            while len(self._shards) < self._needed and (queue or self._waiting):
                while queue and len(self._shards) + len(self._waiting) < self._needed + spares:
                    index, relay = queue.pop(0)
                    if index not in self._shards:
                        self._waiting.add((index, relay))
                        self._asked.add(Assignment(index, relay.profile.node_id))
                        nursery.start_soon(self._ask, relay, index)
                if not self._waiting:
                    continue
                self._changed = trio.Event()
                if queue:
                    spares += await self._needs_spare(started, received_before, spares)
                else:
                    await self._changed.wait()
            if spares:
                for _, relay in self._waiting:
                    if relay.round_trip < math.inf:
                        relay.record_slow_read()

    async def _needs_spare(self, started: float, received_before: int, spares: int) -> bool:
        """Waits for the next answer, and decides whether to ask for a spare. On a saturated link one only adds load."""
        link, began = self._pool.progress.received, trio.current_time()
        totals = {relay: relay.progress.received.total for _, relay in self._waiting}
        link_total, delay = link.total, self._hedge_delay(began - started)
        with trio.move_on_after(delay):
            await self._changed.wait()
            return False
        gains = [relay.progress.received.total - total for relay, total in totals.items()]
        # A saturated link is shared unevenly, so while any relay makes progress the threshold for the rest is lower.
        threshold = MIN_RATE * delay / (1 if max(gains) < MIN_RATE * delay else _UNEVEN_SHARE_FACTOR)
        stalled = sum(gain < threshold for gain in gains)
        if stalled > spares:
            return True
        usual_rate = (link.total - received_before) / (began - started + delay)
        return link.total - link_total < usual_rate * delay / 2

    def _hedge_delay(self, elapsed: float) -> float:
        """Returns how long to wait for the next answer before considering a spare."""
        round_trip = min(relay.progress.round_trip for _, relay in self._waiting)
        if not self._shards:
            return with_queue_delay(round_trip, _FIRST_HEDGE_DELAY)
        is_connected = any(relay.round_trip < math.inf for _, relay in self._waiting)
        delay = max(LATENCY_SLACK, elapsed) if is_connected else max(elapsed / 2, _MIN_HEDGE_DELAY)
        return min(delay, with_queue_delay(round_trip, _MAX_HEDGE_DELAY))

    async def _ask(self, relay: RelayConnection, index: int) -> None:
        try:
            self._shards[index] = await fetch_shard(self._access, relay, self._stored.descriptor, index)
        except CbfsError as error:
            self._failures.append(error.detached())
            is_missing = isinstance(error, NotFoundError)
            if isinstance(error, IntegrityError) or (is_missing and await self._has_lost(relay, index)):
                self.damaged += 1
                log.warning("shard %d of object %s is damaged: %s", index, self._stored.object_id, error)
        self._waiting.discard((index, relay))
        self._changed.set()

    async def _has_lost(self, relay: RelayConnection, index: int) -> bool:
        """Whether the relay lost the shard. Its placement record still lists a lost shard, but not one that moved."""
        try:
            record = await self._access.get_placement(relay, self._stored.object_id)
        except CbfsError:
            return False
        return record.index_of(relay.profile.node_id) == index
