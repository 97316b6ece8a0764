"""The relays that the ledger lists, each with one connection."""

import math
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.records import ListedRelay
from cbfs.clock import Clock
from cbfs.errors import UnavailableError
from cbfs.ids import NodeId
from cbfs.relays.connection import RelayConnection

T = TypeVar("T")

_LIST_LIFETIME = 30.0
_RELISTING_PATIENCE = 2.0


class RelayPool:
    def __init__(self, nursery: trio.Nursery, ledger: LedgerClient, clock: Clock) -> None:
        self._nursery = nursery
        self._ledger = ledger
        self._clock = clock
        self._listed: dict[NodeId, ListedRelay] = {}
        self._connections: dict[NodeId, RelayConnection] = {}
        self._listed_at = -math.inf
        self._listing = trio.Lock()

    async def refresh(self, max_age: float = _LIST_LIFETIME) -> None:
        """While the ledger is away, the last list stands."""
        async with self._listing:
            if trio.current_time() - self._listed_at <= max_age:
                return
            try:
                with trio.move_on_after(_RELISTING_PATIENCE if self._listed else math.inf):
                    self._listed = {relay.profile.node_id: relay for relay in await self._ledger.relays()}
            except UnavailableError:
                if not self._listed:
                    raise
            self._listed_at = trio.current_time()

    def in_background(self, task: Callable[[T], Awaitable[None]], argument: T) -> None:
        self._nursery.start_soon(task, argument)

    def get(self, node_id: NodeId) -> RelayConnection | None:
        if (listed := self._listed.get(node_id)) is None:
            return None
        connection = self._connections.get(node_id)
        if connection is None or connection.profile.endpoint != listed.profile.endpoint:
            if connection:
                connection.close()
            connection = self._connections[node_id] = RelayConnection(self._nursery, listed.profile, self._clock)
        return connection

    def listing(self) -> list[ListedRelay]:
        return list(self._listed.values())

    def all(self) -> list[RelayConnection]:
        return [connection for node_id in self._listed if (connection := self.get(node_id))]

    def for_new_shards(self) -> list[RelayConnection]:
        """The relays that may take shards, best first: a random order weighted by free space."""

        def rank(relay: RelayConnection) -> tuple[bool, float]:
            profile = self._listed[relay.profile.node_id].profile
            return relay.doubtful, random.expovariate(max(1, profile.capacity_bytes - profile.used_bytes))

        return sorted((relay for relay in self.all() if self._listed[relay.profile.node_id].assignable), key=rank)
