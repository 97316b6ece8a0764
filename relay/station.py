"""What the parts of one running relay share."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.crypto.hashes import digest
from cbfs.ids import NodeId, Nonce, ObjectId, VolumeId
from cbfs.metrics import Sample
from cbfs.objects.placement import PlacementRecord
from relay.keys import RelayKeys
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


@dataclass(slots=True)
class Station:
    """`settled` has the objects that were found in order, oldest look first. Upkeep comes back to them slowly.

    `suspects` are objects whose shard has just failed to read, whatever the time on its file says.
    `degraded_since` has the height at which this relay first left an object's repair to a lower index.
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
    settled: dict[VolumeId, dict[ObjectId, None]] = field(default_factory=dict)
    suspects: set[tuple[VolumeId, ObjectId]] = field(default_factory=set)
    degraded_since: dict[tuple[VolumeId, ObjectId], int] = field(default_factory=dict)
    served: Counter[VolumeId] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    work_waiting: trio.Event = field(default_factory=trio.Event)
    news: trio.Event = field(default_factory=trio.Event)
    _threads: trio.CapacityLimiter = field(default_factory=lambda: trio.CapacityLimiter(4))

    async def on_disk(self, action: Callable[..., T], *arguments: object) -> T:
        """Upkeep has threads of its own, so that it never holds up a client's."""
        return await trio.to_thread.run_sync(action, *arguments, limiter=self._threads)

    def unsettle(self, volume_id: VolumeId, object_id: ObjectId) -> None:
        self.settled.get(volume_id, {}).pop(object_id, None)

    def sound_shard(self, volume_id: VolumeId, record: PlacementRecord, index: int) -> bytes | None:
        with suppress(OSError):
            shard = self.shards.get(volume_id, record.object_id, index)
            if shard is not None and digest(shard) == record.layout.shard_hashes[index]:
                return shard
        if record.index_of(self.node_id) == index:
            self.suspects.add((volume_id, record.object_id))
        return None

    def samples(self) -> Iterator[Sample]:
        yield Sample("cbfs_relay_used_bytes", "Bytes of shards", self.shards.used_bytes)
        yield Sample("cbfs_relay_capacity_bytes", "The most that it takes", self.shards.capacity_bytes)
        yield Sample("cbfs_relay_shards", "Shards held", self.shards.count)
        yield Sample("cbfs_relay_collecting", "0 while it does not trust the ledger enough to delete", self.may_collect)
        for name, meaning in _COUNTERS.items():
            yield Sample(f"cbfs_relay_{name}", meaning, self.counts[name], "counter")
