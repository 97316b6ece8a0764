"""Putting one object that the ledger keeps in order, given what the other holders say of it."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

from cbfs.chain.custody import Fate, Verdict
from cbfs.codec import decode
from cbfs.errors import CapacityError, CbfsError
from cbfs.ids import NodeId, ObjectId, VolumeId
from cbfs.objects import proof
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import Operation, Scope
from relay.peer_protocol import Rank, Replica, Stock
from relay.records import Holding
from relay.station import Station
from relay.upkeep import repair

_DEATHS_BEFORE_A_DEPUTY_ACTS = 6
"""In multiples of `relay_dead_after`, for each holder that comes before it."""


@dataclass(slots=True)
class Case:
    """`files` are the indices of the shards that are on this relay's disk. `claim` is the one to be paid for.

    `stocks` are the answers of the relays that the record names, and `outsiders` those of others, if they were asked.
    """

    volume_id: VolumeId
    object_id: ObjectId
    files: Collection[int]
    verdict: Verdict
    holding: Holding
    record: PlacementRecord | None
    stocks: dict[NodeId, Stock] = field(default_factory=dict)
    outsiders: dict[NodeId, Stock] = field(default_factory=dict)
    claim: int | None = None
    is_settled: bool = False
    volume_erasure: Erasure | None = None

    def wants_roots(self, own: NodeId) -> bool:
        """For its own proofs, or to see that a shard which has moved away has arrived."""
        index = self.record.index_of(own) if self.record else None
        lacks_them = self.verdict.fate is Fate.LIVE and not self.holding.roots
        return lacks_them or index is None or any(each != index for each in self.files)

    def seconders(self) -> int:
        """How many of the other holders have this very record."""
        own = Rank.of(self.record) if self.record else None
        return sum(stock.rank == own for stock in self.stocks.values())

    def is_adrift(self) -> bool:
        """Too few of the relays that it knows of bear it out. The object may have moved on from all of them."""
        return self.record is None or self.seconders() + 1 < self.record.layout.erasure.k


async def follow_others(station: Station, case: Case) -> bool:
    """Takes another relay's record if that should stand instead, and returns whether it did."""
    own = Rank.of(case.record) if case.record else None
    others = sorted((stock.rank, node) for node, stock in (case.stocks | case.outsiders).items() if stock.rank)
    ahead = [(rank, node_id) for rank, node_id in others if own is None or rank > own]
    is_stranded = not ahead and case.record is not None and (case.is_adrift() or not case.seconders())
    if case.record:
        # What K relays hold comes first: the highest record may be one that a leader left behind when it lost a race.
        votes, k = Counter(rank for rank, _ in others if rank != own), case.record.layout.erasure.k
        ahead = [(rank, node_id) for rank, node_id in (others if is_stranded else ahead) if votes[rank] >= k] or ahead
    if not ahead:
        return False
    rank, node_id = ahead[-1]
    answer = await station.peers.call(node_id, Operation.GET_PLACEMENT, Scope(case.volume_id, ""), case.object_id)
    theirs = decode(PlacementRecord, answer)
    if theirs.object_id != case.object_id or Rank.of(theirs) < rank:
        return False
    if case.record and theirs.layout != case.record.layout:
        return False
    # The holders take no record from a relay that theirs omits. One that it names can still bring them round.
    allies = [station.node_id, *(node_id for rank, node_id in others if rank == own)]
    if is_stranded and any(theirs.index_of(each) is not None for each in allies):
        return False
    await station.on_disk(station.records.replace_placement, case.volume_id, case.record, theirs)
    case.record, case.claim = theirs, case.verdict.claimed_index
    station.work_waiting.set()
    return True


class Tending:
    def __init__(self, station: Station, case: Case, record: PlacementRecord, height: int) -> None:
        self._station = station
        self._case = case
        self._record = record
        self._height = height

    async def run(self) -> None:
        station, case = self._station, self._case
        index, is_done = self._record.index_of(station.node_id), True
        if index is not None:
            if not await self._check_own(index):
                return
            case.claim = index if self._is_provable() else None
            if (place := self._place_in_line()) == 0:
                is_done &= await self._bring_others_up_to_date()
            is_done &= await self._replace_lost(place)
            if station.is_leaving:
                await self._hand_over_own(index)
                return
            is_done &= case.claim is not None or case.verdict.fate is not Fate.LIVE or not self._could_have_roots()
        case.is_settled = await self._drop_moved(index) and is_done

    def _is_provable(self) -> bool:
        """The ledger checks a proof against the volume's code and the size that the writer gave, true or not."""
        case, layout = self._case, self._record.layout
        is_as_listed = (layout.erasure, layout.ciphertext_size) == (case.volume_erasure, case.verdict.ciphertext_size)
        return is_as_listed and bool(case.holding.roots) and case.verdict.fate is Fate.LIVE

    async def _check_own(self, index: int) -> bool:
        """It is read if its file has changed, its turn has come or its root is needed. False if it has had to go."""
        station, case, record = self._station, self._case, self._record
        holding, modified = case.holding, station.shards.modified_ns(case.volume_id, case.object_id, index)
        is_due = not 0 <= self._height - holding.verified_at < station.parameters.shard_scrub_period
        lacks_roots = case.verdict.fate is Fate.LIVE and not holding.roots
        if modified == holding.modified_ns and not is_due and not lacks_roots:
            return True
        shard = await station.on_disk(station.sound_shard, case.volume_id, record, index)
        if shard is None:
            shard = (await repair.rebuild(station, case.volume_id, record))[index]
            try:
                await repair.put_back(station, case.volume_id, record, index, shard)
            except (CapacityError, OSError):
                # This relay still answers, so no leader would ever replace it.
                if not await self._hand_over(index, shard):
                    raise
                return False
            modified = station.shards.modified_ns(case.volume_id, case.object_id, index)
        case.holding = replace(holding, verified_at=self._height, modified_ns=modified or 0)
        if lacks_roots and len(shard) == record.layout.erasure.shard_size(record.layout.ciphertext_size):
            own_root = await station.on_disk(proof.shard_root, shard)
            each = [
                own_root if node == station.node_id else case.stocks[node].shard_root
                for _, node in sorted(record.assignments)
                if node in case.stocks or node == station.node_id
            ]
            for roots in (tuple(filter(None, each)), *(stock.all_roots for stock in case.stocks.values())):
                is_whole = len(roots) == record.layout.erasure.total and roots[index] == own_root
                if is_whole and proof.root(roots) == case.verdict.proof_root:
                    case.holding = replace(case.holding, roots=roots)
        return True

    def _could_have_roots(self) -> bool:
        """Whether some holder's root is still to come. If all have come and do not add up, they never will."""
        stocks = self._case.stocks.values()
        return len(stocks) == self._record.layout.erasure.total - 1 and not all(stock.shard_root for stock in stocks)

    def _place_in_line(self) -> int:
        """By index, among the holders that answer and have this record. The first is the leader."""
        own, rank, stocks = self._station.node_id, Rank.of(self._record), self._case.stocks
        able = (
            node
            for _, node in sorted(self._record.assignments)
            if node == own or (node in stocks and stocks[node].rank == rank)
        )
        return list(able).index(own)

    async def _bring_others_up_to_date(self) -> bool:
        case, rank, is_done = self._case, Rank.of(self._record), True
        for node_id, stock in case.stocks.items():
            if stock.rank != rank and not self._station.peers.is_gone(node_id):
                try:
                    replica = Replica(case.volume_id, self._record)
                    await self._station.peers.call(node_id, Operation.REPLICATE_PLACEMENT, replica, case.object_id)
                except CbfsError:
                    is_done = False
        return is_done

    async def _replace_lost(self, place: int) -> bool:
        """A leader can answer and yet do nothing, with a full disk or no ledger, so the others follow in turn."""
        station, volume_id = self._station, self._case.volume_id
        kept = {
            index
            for index, node in self._record.assignments
            if node == station.node_id or not station.peers.is_gone(node)
        }
        lost = [index for index in range(self._record.layout.erasure.total) if index not in kept]
        if not (lost := lost[: len(repair.spares(station, self._record))] if lost else []):
            station.degraded_since.pop((volume_id, self._record.object_id), None)
            return True
        if place:
            since = station.degraded_since.setdefault((volume_id, self._record.object_id), self._height)
            if self._height - since < place * _DEATHS_BEFORE_A_DEPUTY_ACTS * station.parameters.relay_dead_after:
                return False
        shards = await repair.rebuild(station, volume_id, self._record)
        for index in lost:
            self._record = await repair.hand_over(station, volume_id, self._record, index, shards[index])
            station.counts["shards_replaced"] += 1
        return False

    async def _hand_over_own(self, index: int) -> None:
        station, case = self._station, self._case
        shard = await station.on_disk(station.sound_shard, case.volume_id, self._record, index)
        if shard:
            await self._hand_over(index, shard)

    async def _hand_over(self, index: int, shard: bytes) -> bool:
        """It takes K holders to change a record, or each side of a partition could go its own way with too few."""
        station, case = self._station, self._case
        if case.is_adrift() or not repair.spares(station, self._record):
            return False
        await repair.hand_over(station, case.volume_id, self._record, index, shard)
        station.counts["shards_drained"] += 1
        case.claim = None
        station.work_waiting.set()
        return True

    async def _drop_moved(self, own_index: int | None) -> bool:
        """A shard goes once its new holder has just read it and found it sound, and the ledger has no claim to it."""
        station, case, holders = self._station, self._case, dict(self._record.assignments)
        left = {index for index in case.files if index != own_index}
        if left and case.verdict.claimed_index in left:
            station.work_waiting.set()
            return False
        if (left or own_index is None) and case.seconders() + (own_index is not None) < self._record.layout.erasure.k:
            return False
        for index in set(left):
            stock = case.stocks.get(holders[index]) if index in holders else None
            if stock and stock.shard_root and stock.rank == Rank.of(self._record):
                with suppress(OSError):
                    await station.on_disk(station.shards.delete, case.volume_id, case.object_id, index)
                    left.remove(index)
        if own_index is None and not left:
            await station.on_disk(station.records.forget, case.volume_id, [case.object_id], self._record)
            case.record, case.files = None, ()
        return not left & holders.keys()
