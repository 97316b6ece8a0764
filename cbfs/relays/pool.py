"""The relays that the ledger lists, each with one connection."""

import math
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.records import ListedRelay, RelayStatus
from cbfs.clock import Clock
from cbfs.errors import UnavailableError
from cbfs.ids import NodeId
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pacing import UploadWindow
from cbfs.transport.progress import Progress, with_queue_delay

T = TypeVar("T")

_LIST_LIFETIME = 30.0
_RELIST_TIMEOUT = 2.0


class RelayPool:
    def __init__(self, nursery: trio.Nursery, ledger: LedgerClient, clock: Clock) -> None:
        self.progress = Progress()
        """The combined progress of all connections."""
        self.uploads = UploadWindow(self.progress.sent)
        self._nursery = nursery
        self._ledger = ledger
        self._clock = clock
        self._listed: dict[NodeId, ListedRelay] = {}
        self._connections: dict[NodeId, RelayConnection] = {}
        self._listed_at = -math.inf
        self._listing = trio.Lock()

    async def refresh(self, max_age: float = _LIST_LIFETIME) -> None:
        """Reloads the relay list if it is older than `max_age`. If the ledger is unreachable, the old list stays."""
        async with self._listing:
            if trio.current_time() - self._listed_at <= max_age:
                return
            try:
                round_trip = max((each.progress.round_trip for each in self._connections.values()), default=0.0)
                with trio.move_on_after(with_queue_delay(round_trip, _RELIST_TIMEOUT) if self._listed else math.inf):
                    await self.relist()
            except UnavailableError:
                if not self._listed:
                    raise
            self._listed_at = trio.current_time()

    async def relist(self) -> None:
        """Reloads the relay list now, and raises if the ledger is unreachable."""
        self._listed = {relay.profile.node_id: relay for relay in await self._ledger.relays()}
        self._listed_at = trio.current_time()
        for node_id in self._connections.keys() - self._listed.keys():
            self._connections.pop(node_id).close()

    def listed(self, node_id: NodeId) -> ListedRelay | None:
        return self._listed.get(node_id)

    def is_absent(self, relay: RelayConnection) -> bool:
        """Whether the relay is delisted, disabled or unresponsive. Such a relay is asked only as a last resort."""
        listed = self._listed.get(relay.profile.node_id)
        return relay.silent or listed is None or listed.health == 0 or listed.profile.status is RelayStatus.DISABLED

    def in_background(self, task: Callable[[T], Awaitable[None]], argument: T) -> None:
        self._nursery.start_soon(task, argument)

    def get(self, node_id: NodeId) -> RelayConnection | None:
        if (listed := self._listed.get(node_id)) is None:
            return None
        connection = self._connections.get(node_id)
        if connection is None or connection.profile.endpoint != listed.profile.endpoint:
            if connection:
                connection.close()
            connection = RelayConnection(self._nursery, listed.profile, self._clock, self.progress)
            self._connections[node_id] = connection
        return connection

    def listing(self) -> list[ListedRelay]:
        return list(self._listed.values())

    def all(self) -> list[RelayConnection]:
        return [connection for node_id in self._listed if (connection := self.get(node_id))]

    def for_new_shards(self, beside: Iterable[NodeId] = ()) -> list[RelayConnection]:
        """Returns the relays that accept shards, best first, for an object that already has shards on `beside`.

        Regions alternate. Within a region the order is random, weighted by free space, health and lost shards.
        """

        def weighted_random_key(listed: ListedRelay) -> float:
            free = max(1, listed.profile.capacity_bytes - listed.profile.used_bytes)
            return random.expovariate(free * max(1, listed.health) / (1 + listed.profile.shards_lost))

        taken = set(beside)
        turns = Counter(each.profile.region_hint for node_id, each in self._listed.items() if node_id in taken)
        ranks = {}
        for listed in sorted((each for each in self._listed.values() if each.assignable), key=weighted_random_key):
            profile = listed.profile
            if relay := self.get(profile.node_id):
                is_poor = (
                    relay.is_deprioritised or profile.used_bytes >= profile.capacity_bytes or profile.node_id in taken
                )
                ranks[relay] = (is_poor, turns[profile.region_hint])
                turns[profile.region_hint] += not is_poor
        return sorted(ranks, key=ranks.__getitem__)
