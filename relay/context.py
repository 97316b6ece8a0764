"""The state that the parts of one running relay share."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import PointerMark, Survey, SurveyQuery
from cbfs.chain.parameters import Parameters
from cbfs.chain.records import StorageCommitment
from cbfs.chain.requests import AuthorityQuery
from cbfs.ids import NodeId, Nonce, ObjectId, VolumeId
from cbfs.lru import LruCache
from cbfs.metrics import Sample
from cbfs.objects.placement import PlacementRecord, ShardLayout
from relay.inventory import ShardInventory
from relay.keys import RelayKeys
from relay.pacing import Pacer
from relay.peers import Peers
from relay.records import RecordStore
from relay.shards import ShardStore

T = TypeVar("T")

_COUNTERS = {
    "shards_healed": "Own shards rebuilt",
    "shards_replaced": "Shards rebuilt for another relay",
    "shards_drained": "Own shards handed over",
    "shards_collected": "Shards deleted",
    "repairs_failed": "Repairs that will be tried again",
    "challenges_met": "Proofs of retrievability given",
    "challenges_failed": "Proofs that could not be given",
    "bytes_served": "Shard bytes read by clients",
    "upkeep_rounds": "Rounds of upkeep finished",
}


_MAX_CACHED = 16_384

ObjectKey = tuple[VolumeId, ObjectId]


class Suspicion(NamedTuple):
    """The height since which a peer has not shown that it has its shard. With `needs_read`, it must serve it."""

    since: int
    needs_read: bool


@dataclass(slots=True)
class RelayContext:
    """A relay's keys, stores and peers, and what upkeep keeps in memory.

    - `reconciled`: objects that needed no work, least recently checked first. Upkeep rechecks a few in each round.
    - `hinted`: objects that a peer has asked this relay to check, and of which it may have no record.
    - `degraded_since`: the height at which this relay first found an object to be missing a shard.
    - `verified_layouts`: layouts that have been checked against the ledger.
    - `read_at`: the height at which a peer last served its shard to an audit.
    """

    keys: RelayKeys
    node_id: NodeId
    parameters: Parameters
    ledger: LedgerClient
    shards: ShardStore
    records: RecordStore
    peers: Peers
    run_id: Nonce = field(default_factory=Nonce.random)
    is_leaving: bool = False
    may_collect: bool = True
    are_records_failing: bool = False
    reconciled: dict[VolumeId, dict[ObjectId, None]] = field(default_factory=dict)
    hinted: dict[VolumeId, set[ObjectId]] = field(default_factory=dict)
    arriving: set[ObjectKey] = field(default_factory=set)
    degraded_since: dict[ObjectKey, int] = field(default_factory=dict)
    suspicions: dict[ObjectKey, dict[NodeId, Suspicion]] = field(default_factory=dict)
    audits_due: Counter[NodeId] = field(default_factory=Counter)
    verified_layouts: LruCache[ObjectKey, ShardLayout] = field(default_factory=lambda: LruCache(_MAX_CACHED))
    read_at: LruCache[tuple[VolumeId, ObjectId, NodeId], int] = field(default_factory=lambda: LruCache(_MAX_CACHED))
    pacer: Pacer = field(default_factory=Pacer)
    inventory: ShardInventory = field(init=False)
    served: Counter[VolumeId] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    work_waiting: trio.Event = field(default_factory=trio.Event)
    poll_now: trio.Event = field(default_factory=trio.Event)
    _threads: trio.CapacityLimiter = field(default_factory=lambda: trio.CapacityLimiter(4))

    def __post_init__(self) -> None:
        self.inventory = ShardInventory(self.shards, self.records)

    async def on_disk(self, action: Callable[..., T], *arguments: object) -> T:
        """Runs blocking work in upkeep's own threads, so that it never takes a thread from a client."""
        return await trio.to_thread.run_sync(action, *arguments, limiter=self._threads)

    async def when_idle(self, action: Callable[..., T], *arguments: object) -> T:
        """Like `on_disk`, but throttled while clients are being served."""
        async with self.pacer.routine():
            return await self.on_disk(action, *arguments)

    def holds(self, volume_id: VolumeId) -> bool:
        return self.shards.has_volume(volume_id) or self.records.has_volume(volume_id)

    async def volume(self, volume_id: VolumeId) -> StorageCommitment | None:
        """Returns the ledger's record of the volume or, failing that, the copy in its owner's signed pointer."""
        view = await self.ledger.authority(AuthorityQuery((volume_id,), ()))
        return view.volumes[0] if view.volumes else self.records.signed_volume(volume_id)

    async def survey(
        self, volume_id: VolumeId, object_ids: Iterable[ObjectId], pointers: tuple[PointerMark, ...] = ()
    ) -> Survey:
        query = SurveyQuery(self.node_id, volume_id, pointers, tuple(object_ids))
        return await self.ledger.post(Survey, "/ras/survey", query)

    def mark_for_check(self, volume_id: VolumeId, object_id: ObjectId) -> None:
        self.reconciled.get(volume_id, {}).pop(object_id, None)

    def forget(self, volume_id: VolumeId, object_id: ObjectId) -> None:
        """Drops the in-memory state of an object that this relay no longer stores."""
        self.mark_for_check(volume_id, object_id)
        self.degraded_since.pop((volume_id, object_id), None)
        self.suspicions.pop((volume_id, object_id), None)

    def verified_shard(self, volume_id: VolumeId, record: PlacementRecord, index: int) -> bytes | None:
        return self.inventory.verified_shard(volume_id, record, index)

    def samples(self) -> Iterator[Sample]:
        yield Sample("cbfs_relay_used_bytes", "Bytes of shards", self.shards.used_bytes)
        yield Sample("cbfs_relay_capacity_bytes", "Configured capacity in bytes", self.shards.capacity_bytes)
        yield Sample("cbfs_relay_shards", "Shards held", self.shards.count)
        yield Sample("cbfs_relay_collecting", "0 while deletion waits for accept-ledger", self.may_collect)
        for name, meaning in _COUNTERS.items():
            yield Sample(f"cbfs_relay_{name}", meaning, self.counts[name], "counter")
