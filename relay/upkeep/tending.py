"""Putting one object in order, given what the other relays say of it. `holders` has the rules."""

from contextlib import suppress
from dataclasses import replace

from cbfs.chain.custody import Fate
from cbfs.errors import CapacityError, IntegrityError
from cbfs.ids import Digest
from cbfs.objects import proof
from cbfs.objects.placement import Assignment, PlacementRecord
from relay.context import RelayContext
from relay.peer_protocol import Replica
from relay.upkeep import holders, repair
from relay.upkeep.audits import Audit
from relay.upkeep.case import Case
from relay.upkeep.holders import Evidence
from relay.upkeep.layouts import settle_layout

_FAILOVER_AFTER = 6
"""In multiples of `relay_dead_after`, for each holder that comes before this one."""

_SECONDS_FOR_EACH = 0.0003
"""Roughly what an object that is in order takes of the event loop."""


class Tending:
    def __init__(self, context: RelayContext, case: Case, height: int) -> None:
        self._context = context
        self._case = case
        self._height = height
        self._key = case.volume_id, case.object_id

    async def read_own_shards(self) -> None:
        """A file is read if it has changed, has failed a reader, or its turn has come."""
        context, case = self._context, self._case
        is_due = not 0 <= self._height - case.holding.verified_at < context.parameters.shard_scrub_period
        rereads = is_due and bool(case.holding.modified_ns)

        def describe() -> None:
            case.own, read = context.inventory.describe(*self._key, sorted(case.files), rereads=rereads)
            if read or not case.holding.modified_ns:
                case.holding = replace(case.holding, verified_at=self._height, modified_ns=0)
            context.inventory.suspects.discard(self._key)

        await context.when_idle(describe)

    async def run_when_idle(self) -> None:
        """For an object that seems in order. Only the wait is paced, since an audit may have to wait for a peer."""
        await self._context.pacer.rest(_SECONDS_FOR_EACH)
        await self.run()

    async def run(self) -> None:
        context, case = self._context, self._case
        case.claim = case.verdict.claimed_index
        await settle_layout(context, case)
        if case.record is None:
            case.claim = None
            return
        self._learn_roots(case.record)
        evidence = await self._update_view(Audit(context, case, case.record, self._height))
        case.claim, is_done = None, True
        if (index := evidence.record.index_of(context.node_id)) is not None:
            if not await self._check_own(evidence, index):
                return
            case.claim = index if self._is_provable(evidence.record) else None
            is_done = await self._ask_others_to_look(evidence)
            is_done &= bool(case.holding.roots) or not self._could_have_roots(evidence)
        if index is not None or (context.is_leaving and not case.is_committed):
            is_done &= await self._replace_lost(evidence)
        if index is not None and context.is_leaving:
            if shard := await context.on_disk(context.sound_shard, case.volume_id, evidence.record, index):
                await self._hand_over_own(evidence, index, shard)
        elif case.record == evidence.record:
            case.is_settled = await self._find_spare_copies(evidence) and is_done and self._has_no_doubts(evidence)

    def _learn_roots(self, record: PlacementRecord) -> None:
        case = self._case
        if not case.holding.roots:
            roots = case.anchored_roots(record.layout)
            # A writer may have anchored something else, and then the layout is all there is to go by.
            if roots and any(roots[each.shard_index :][:1] == (each.root,) for each in case.own):
                case.holding = replace(case.holding, roots=roots)

    def _could_have_roots(self, evidence: Evidence) -> bool:
        """Whether some holder's root is still to come. If all have come and do not add up, they never will."""
        is_waiting = len(self._case.stocks) >= evidence.record.layout.erasure.total - 1
        return self._case.is_committed and is_waiting and not holders.is_complete(evidence)

    def _is_provable(self, record: PlacementRecord) -> bool:
        """The ledger checks a proof against the volume's code and the size that the writer gave, true or not."""
        case = self._case
        return case.is_as_committed(record.layout) and bool(case.holding.roots) and case.verdict.fate is Fate.LIVE

    def _has_no_doubts(self, evidence: Evidence) -> bool:
        doubts = self._context.doubts.get(self._key, {})
        return all(each not in doubts or each in evidence.lost for _, each in evidence.record.assignments)

    async def _update_view(self, audit: Audit) -> Evidence:
        """Equal views take the lowest of their versions. That ends, whatever a liar says, and makes equal records."""
        evidence = await audit.run()
        context, case, old = self._context, self._case, evidence.record
        chosen, new = holders.choose_holders(evidence), old
        if chosen != dict(old.assignments):
            new = replace(old, assignments=()).with_holders(chosen)
        alike = (each for each in evidence.records.values() if set(each.assignments) == set(new.assignments))
        version = max(1, min([new.version, *(each.version for each in alike)]))
        new = replace(new, version=version, assignments=tuple(Assignment(*each) for each in sorted(chosen.items())))
        if new == old:
            return evidence
        await context.on_disk(context.records.replace_placement, case.volume_id, old, new)
        case.record = new
        return audit.evidence(new)

    async def _check_own(self, evidence: Evidence, index: int) -> bool:
        """False if the shard has had to go to another relay."""
        context, case, record = self._context, self._case, evidence.record
        if not evidence.keeps(context.node_id, index):
            case.holding = replace(case.holding, modified_ns=0)
            shard = (await self._rebuild(record))[index]
            try:
                await repair.put_back(context, case.volume_id, record, index, shard)
            except (CapacityError, OSError):
                if not await self._hand_over_own(evidence, index, shard):
                    raise
                return False
        elif (index, record.layout.shard_hashes[index]) not in (each[:2] for each in case.own):
            return True
        if not case.holding.modified_ns:
            case.holding = replace(case.holding, modified_ns=context.shards.modified_ns(*self._key, index) or 0)
        return True

    async def _rebuild(self, record: PlacementRecord) -> list[bytes]:
        context, case = self._context, self._case
        shards = await repair.rebuild(context, case.volume_id, record, case.holders_of(record.layout))
        if case.is_as_committed(record.layout):
            roots: tuple[Digest, ...] = await context.on_disk(lambda: tuple(map(proof.shard_root, shards)))
            if proof.root(roots) == case.verdict.proof_root:
                case.holding = replace(case.holding, roots=roots)
            elif case.holding.roots:
                raise IntegrityError("the shards do not make the object that the commit anchored")
        return shards

    def _place_in_line(self, evidence: Evidence) -> int:
        """By index, among the holders that have their shards. The first is the leader."""
        own = self._context.node_id
        able = [
            node for index, node in sorted(evidence.record.assignments) if node == own or evidence.keeps(node, index)
        ]
        return able.index(own) if self._case.is_committed or not self._context.is_leaving else 0

    async def _ask_others_to_look(self, evidence: Evidence) -> bool:
        """The leader asks those that disagree. Anyone asks those with no record, since a leader may be lying."""
        record, stocks, is_leader = evidence.record, self._case.stocks, self._place_in_line(evidence) == 0
        differing = [each for _, each in record.assignments if each in stocks and stocks[each].record != record]
        asked = [each for each in differing if is_leader or stocks[each].record is None]
        await repair.announce(self._context, Replica(self._case.volume_id, record), asked)
        return not differing

    async def _replace_lost(self, evidence: Evidence) -> bool:
        """A leader can answer and yet do nothing, so the others follow in turn."""
        context, case, record = self._context, self._case, evidence.record
        lost = [index for index in range(record.layout.erasure.total) if evidence.is_vacant(index)]
        if not (lost := lost[: len(repair.spares(context, case.volume_id, record))] if lost else []):
            if holders.is_complete(evidence) and self._has_no_doubts(evidence) and not context.is_leaving:
                context.degraded_since.pop(self._key, None)
            return True
        if self._waited() < self._place_in_line(evidence) * _FAILOVER_AFTER * context.parameters.relay_dead_after:
            return False
        shards = await self._rebuild(record)
        for index in lost:
            await self._hand_over(index, shards[index])
            context.counts["shards_replaced"] += 1
        return False

    def _waited(self) -> int:
        return self._height - self._context.degraded_since.setdefault(self._key, self._height)

    async def _hand_over(self, index: int, shard: bytes) -> None:
        """It insists only after a while: a spare that has another shard has most often just won a race."""
        context, case = self._context, self._case
        assert case.record
        insists = self._waited() > context.parameters.relay_dead_after
        case.record = await repair.hand_over(
            context, case.volume_id, case.record, index, shard, case.holding.roots, insists
        )
        doubts = context.doubts.get(self._key, {})
        if (spare := dict(case.record.assignments)[index]) in doubts:
            doubts[spare] = doubts[spare]._replace(since=self._height)

    async def _hand_over_own(self, evidence: Evidence, index: int, shard: bytes) -> bool:
        """Not on the small side of a partition, where it would only make copies for the other side to undo."""
        context, case, record = self._context, self._case, self._case.record or evidence.record
        reached = sum(node == context.node_id or evidence.keeps(node, at) for at, node in evidence.record.assignments)
        if reached < record.layout.erasure.k or not repair.spares(context, case.volume_id, record):
            return False
        await self._hand_over(index, shard)
        context.counts["shards_drained"] += 1
        case.claim = None
        context.work_waiting.set()
        return True

    async def _find_spare_copies(self, evidence: Evidence) -> bool:
        """Returns whether there is nothing left to drop. The ledger's claim to a shard goes before the shard."""
        context, case, record = self._context, self._case, evidence.record
        own_index = record.index_of(context.node_id)
        left = [index for index in case.files if index != own_index]
        if case.verdict.claimed_index in left:
            context.work_waiting.set()
        elif left:
            case.spare_copies = [each for each in left if holders.may_drop(evidence, each)]
        elif own_index is None and holders.is_complete(evidence):
            await self._forget(record)
        return own_index is not None and not left

    async def drop_spare_copies(self) -> None:
        """The copies are no longer listed, and the holders have been asked again since."""
        context, case = self._context, self._case
        if (record := case.record) is None:
            return
        evidence = Audit(context, case, record, self._height).evidence(record)

        def drop(index: int) -> None:
            if context.records.placement(*self._key) == record:
                context.shards.delete(*self._key, index)
                case.files = [each for each in case.files if each != index]

        for index in case.spare_copies:
            if holders.may_drop(evidence, index):
                with suppress(OSError):
                    await context.on_disk(drop, index)
        if not case.files and record.index_of(context.node_id) is None:
            await self._forget(record)

    async def _forget(self, record: PlacementRecord) -> None:
        context, case = self._context, self._case
        await context.on_disk(context.records.forget, case.volume_id, [case.object_id], record)
        context.forget(*self._key)
        case.record = None
