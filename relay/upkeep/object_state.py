"""What a round of upkeep knows about one object, and the inventory queries that fill it in."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from cbfs.chain.custody import GcStatus, SurveyedObject
from cbfs.errors import CbfsError
from cbfs.ids import Digest, NodeId, ObjectId, VolumeId
from cbfs.objects import proof
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import PlacementRecord, ShardLayout
from cbfs.relays.pointer import POINTER
from relay.context import RelayContext
from relay.peer_protocol import ObjectReport, Question, ShardSummary
from relay.records import Holding


@dataclass(slots=True)
class ObjectState:
    """One object as this relay, its peers and the ledger see it in the current round.

    `files` are the shard indices on this relay's disk, and `own` their summaries. `reports` are the peers' answers.
    `claim` is the index for which this relay claims rent, and `spare_copies` those that it means to drop.
    """

    volume_id: VolumeId
    object_id: ObjectId
    files: Collection[int]
    surveyed: SurveyedObject
    holding: Holding
    record: PlacementRecord | None
    volume_erasure: Erasure | None
    reports: dict[NodeId, ObjectReport] = field(default_factory=dict)
    own: tuple[ShardSummary, ...] = ()
    claim: int | None = None
    is_reconciled: bool = False
    spare_copies: Collection[int] = ()

    @property
    def is_committed(self) -> bool:
        return self.surveyed.status in (GcStatus.LIVE, GcStatus.RETAINED)

    def is_as_committed(self, layout: ShardLayout) -> bool:
        listed = self.volume_erasure, self.surveyed.ciphertext_size
        return self.is_committed and (layout.erasure, layout.ciphertext_size) == listed

    def max_faulty(self, layout: ShardLayout) -> int:
        """Returns M. The volume's is preferred, since a layout may have come from a faulty peer."""
        return (self.volume_erasure or layout.erasure).m

    def valid_indices(self, shards: Sequence[ShardSummary], layout: ShardLayout) -> set[int]:
        """Returns the indices of the correct shards: by the ledger-checked roots if known, or else by the layout."""
        if roots := self.holding.roots[: layout.erasure.total]:
            return {each.shard_index for each in shards if roots[each.shard_index :][:1] == (each.root,)}
        hashes = layout.shard_hashes
        return {each.shard_index for each in shards if hashes[each.shard_index :][:1] == (each.shard_hash,)}

    def holders_of(self, layout: ShardLayout) -> dict[NodeId, set[int]]:
        """Returns the correct shards that each peer reports, whether or not the record names that peer."""
        valid = {node_id: self.valid_indices(report.shards, layout) for node_id, report in self.reports.items()}
        return {node_id: indices for node_id, indices in valid.items() if indices}

    def anchored_roots(self, layout: ShardLayout) -> tuple[Digest, ...]:
        """Returns all the shards' roots, if those reported combine to the ledger's proof root, or else nothing."""
        if not self.is_as_committed(layout):
            return ()
        listed = [*self.own, *(each for report in self.reports.values() for each in report.shards)]
        by_hash = {(each.shard_index, each.shard_hash): each.root for each in reversed(listed)}
        gathered = tuple(filter(None, map(by_hash.get, enumerate(layout.shard_hashes))))
        for roots in (gathered, *(report.all_roots for report in self.reports.values())):
            if len(roots) == layout.erasure.total and proof.root(roots) == self.surveyed.proof_root:
                return roots
        return ()

    def is_undisputed(self) -> bool:
        """Whether every other holder has the same record, and its shard. If not, all the other relays are asked."""
        if (record := self.record) is None or len(record.assignments) < record.layout.erasure.total:
            return False
        agreeing = sum(
            report.record == record and index in self.valid_indices(report.shards, record.layout)
            for index, node_id in record.assignments
            if (report := self.reports.get(node_id))
        )
        return agreeing >= record.layout.erasure.total - len(self.valid_indices(self.own, record.layout))


async def ask_holders(context: RelayContext, volume_id: VolumeId, states: Sequence[ObjectState]) -> None:
    await _ask(context, volume_id, states, are_named=True)


async def ask_outsiders(context: RelayContext, volume_id: VolumeId, states: Sequence[ObjectState]) -> None:
    await _ask(context, volume_id, states, are_named=False)


async def _ask(context: RelayContext, volume_id: VolumeId, states: Sequence[ObjectState], *, are_named: bool) -> None:
    shares = {
        node_id: share
        for node_id in context.peers.present
        if (share := [state for state in states if (_index_of(state, node_id) is not None) == are_named])
    }
    pointer = pointer_of(context, volume_id)

    def usual_question(state: ObjectState) -> Question:
        return Question.about(state.object_id, state.record, wants_roots=state.is_committed and not state.holding.roots)

    usual = await context.on_disk(lambda: {each.object_id: usual_question(each) for each in states}) if shares else {}

    async def ask(node_id: NodeId) -> None:
        share = shares[node_id]
        questions = [
            usual[each.object_id]._replace(rereads=_index_of(each, node_id) in each.spare_copies) for each in share
        ]

        def note(position: int, report: ObjectReport) -> None:
            share[position].reports[node_id] = report.filled_in(share[position].object_id, share[position].record)

        with suppress(CbfsError):
            await context.peers.take_inventory(node_id, volume_id, pointer, questions, note)

    await context.peers.on_each(list(shares), ask)


def _index_of(state: ObjectState, node_id: NodeId) -> int | None:
    return state.record.index_of(node_id) if state.record else None


def pointer_of(context: RelayContext, volume_id: VolumeId) -> bytes:
    pointer = context.records.pointer(volume_id)
    return POINTER.dump(pointer) if pointer else b""
