"""One object in one round of upkeep, and the questions about it that are put to the other relays."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from cbfs.chain.custody import Fate, Verdict
from cbfs.errors import CbfsError
from cbfs.ids import Digest, NodeId, ObjectId, VolumeId
from cbfs.objects import proof
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import PlacementRecord, ShardLayout
from cbfs.relays.pointer import POINTER
from relay.context import RelayContext
from relay.peer_protocol import KeptShard, Question, Stock
from relay.records import Holding


@dataclass(slots=True)
class Case:
    """`files` are the indices of the shards that are on this relay's disk. `claim` is the one to be paid for.

    `stocks` are the other relays' answers, and `own` is what this relay found its files to be.
    """

    volume_id: VolumeId
    object_id: ObjectId
    files: Collection[int]
    verdict: Verdict
    holding: Holding
    record: PlacementRecord | None
    volume_erasure: Erasure | None
    stocks: dict[NodeId, Stock] = field(default_factory=dict)
    own: tuple[KeptShard, ...] = ()
    claim: int | None = None
    is_settled: bool = False
    spare_copies: Collection[int] = ()

    @property
    def is_committed(self) -> bool:
        return self.verdict.fate in (Fate.LIVE, Fate.RETAINED)

    def is_as_committed(self, layout: ShardLayout) -> bool:
        listed = self.volume_erasure, self.verdict.ciphertext_size
        return self.is_committed and (layout.erasure, layout.ciphertext_size) == listed

    def most_liars(self, layout: ShardLayout) -> int:
        """A layout can be a liar's, so the volume's M is taken where it is known."""
        return (self.volume_erasure or layout.erasure).m

    def sound(self, shards: Sequence[KeptShard], layout: ShardLayout) -> set[int]:
        """Roots are checked against the ledger, so where they are known they count for more than a layout."""
        if roots := self.holding.roots[: layout.erasure.total]:
            return {each.shard_index for each in shards if roots[each.shard_index :][:1] == (each.root,)}
        hashes = layout.shard_hashes
        return {each.shard_index for each in shards if hashes[each.shard_index :][:1] == (each.shard_hash,)}

    def holders_of(self, layout: ShardLayout) -> dict[NodeId, set[int]]:
        return {node_id: kept for node_id, stock in self.stocks.items() if (kept := self.sound(stock.shards, layout))}

    def anchored_roots(self, layout: ShardLayout) -> tuple[Digest, ...]:
        """Every shard's root, if the answers add up to what the ledger has. Hashes pick the answers to try."""
        if not self.is_as_committed(layout):
            return ()
        listed = [each for shards in (self.own, *(stock.shards for stock in self.stocks.values())) for each in shards]
        by_hash = {(each.shard_index, each.shard_hash): each.root for each in reversed(listed)}
        gathered = tuple(filter(None, map(by_hash.get, enumerate(layout.shard_hashes))))
        for roots in (gathered, *(stock.all_roots for stock in self.stocks.values())):
            if len(roots) == layout.erasure.total and proof.root(roots) == self.verdict.proof_root:
                return roots
        return ()

    def is_undisputed(self) -> bool:
        """Every other holder has the same record, and its shard. Otherwise all the relays are asked."""
        if (record := self.record) is None or len(record.assignments) < record.layout.erasure.total:
            return False
        agreeing = sum(
            stock.record == record and index in self.sound(stock.shards, record.layout)
            for index, node_id in record.assignments
            if (stock := self.stocks.get(node_id))
        )
        return agreeing >= record.layout.erasure.total - len(self.sound(self.own, record.layout))


async def ask_holders(context: RelayContext, volume_id: VolumeId, cases: Sequence[Case]) -> None:
    await _ask(context, volume_id, cases, are_named=True)


async def ask_outsiders(context: RelayContext, volume_id: VolumeId, cases: Sequence[Case]) -> None:
    await _ask(context, volume_id, cases, are_named=False)


async def _ask(context: RelayContext, volume_id: VolumeId, cases: Sequence[Case], *, are_named: bool) -> None:
    shares = {
        node_id: share
        for node_id in context.peers.present
        if (share := [case for case in cases if (_index_of(case, node_id) is not None) == are_named])
    }
    pointer = pointer_of(context, volume_id)

    def usual_question(case: Case) -> Question:
        return Question.about(case.object_id, case.record, wants_roots=case.is_committed and not case.holding.roots)

    usual = await context.on_disk(lambda: {case.object_id: usual_question(case) for case in cases}) if shares else {}

    async def ask(node_id: NodeId) -> None:
        share = shares[node_id]
        questions = [
            usual[case.object_id]._replace(rereads=_index_of(case, node_id) in case.spare_copies) for case in share
        ]

        def note(position: int, stock: Stock) -> None:
            share[position].stocks[node_id] = stock.filled_in(share[position].object_id, share[position].record)

        with suppress(CbfsError):
            await context.peers.take_inventory(node_id, volume_id, pointer, questions, note)

    await context.peers.on_each(list(shares), ask)


def _index_of(case: Case, node_id: NodeId) -> int | None:
    return case.record.index_of(node_id) if case.record else None


def pointer_of(context: RelayContext, volume_id: VolumeId) -> bytes:
    pointer = context.records.pointer(volume_id)
    return POINTER.dump(pointer) if pointer else b""
