"""Reconciles one object with the peers' reports: updates its record, repairs it, and drops surplus copies."""

from contextlib import suppress
from dataclasses import replace

from cbfs.chain.custody import GcStatus
from cbfs.errors import CapacityError, IntegrityError
from cbfs.objects import proof
from cbfs.objects.placement import Assignment, PlacementRecord
from relay.context import RelayContext
from relay.peer_protocol import Replica
from relay.upkeep import holders, repair
from relay.upkeep.audits import Audit
from relay.upkeep.holders import Evidence
from relay.upkeep.layouts import choose_layout
from relay.upkeep.object_state import ObjectState

_FAILOVER_AFTER = 6
"""How long a holder waits before it repairs, in multiples of `relay_dead_after`, for each holder ahead of it."""

_SECONDS_PER_OBJECT = 0.0003
"""Roughly the event-loop time that a healthy object takes."""


class Reconciler:
    def __init__(self, context: RelayContext, state: ObjectState, height: int) -> None:
        self._context = context
        self._state = state
        self._height = height
        self._key = state.volume_id, state.object_id

    async def read_own_shards(self) -> None:
        """Summarises the local shards. A file is read only if it has changed, has failed a read, or is due a scrub."""
        context, state = self._context, self._state
        is_due = not 0 <= self._height - state.holding.verified_at < context.parameters.shard_scrub_period
        rereads = is_due and bool(state.holding.modified_ns)

        def describe() -> None:
            state.own, read = context.inventory.describe(*self._key, sorted(state.files), rereads=rereads)
            if read or not state.holding.modified_ns:
                state.holding = replace(state.holding, verified_at=self._height, modified_ns=0)
            context.inventory.suspects.discard(self._key)

        await context.when_idle(describe)

    async def run_when_idle(self) -> None:
        """Pauses for clients, then runs. The run itself is not paced, because an audit may wait for a peer."""
        await self._context.pacer.rest(_SECONDS_PER_OBJECT)
        await self.run()

    async def run(self) -> None:
        context, state = self._context, self._state
        state.claim = state.surveyed.claimed_index
        await choose_layout(context, state)
        if state.record is None:
            state.claim = None
            return
        self._learn_roots(state.record)
        evidence = await self._update_record(Audit(context, state, state.record, self._height))
        state.claim, is_done = None, True
        if (index := evidence.record.index_of(context.node_id)) is not None:
            if not await self._check_own(evidence, index):
                return
            state.claim = index if self._is_provable(evidence.record) else None
            is_done = await self._send_hints(evidence)
            is_done &= bool(state.holding.roots) or not self._could_have_roots(evidence)
        if index is not None or (context.is_leaving and not state.is_committed):
            is_done &= await self._replace_lost(evidence)
        if index is not None and context.is_leaving:
            if shard := await context.on_disk(context.verified_shard, state.volume_id, evidence.record, index):
                await self._hand_over_own(evidence, index, shard)
        elif state.record == evidence.record:
            is_done &= await self._find_spare_copies(evidence)
            state.is_reconciled = is_done and self._has_no_suspicions(evidence)

    def _learn_roots(self, record: PlacementRecord) -> None:
        state = self._state
        if not state.holding.roots:
            roots = state.anchored_roots(record.layout)
            # A writer may have committed a false root, and then only the layout can be checked against.
            if roots and any(roots[each.shard_index :][:1] == (each.root,) for each in state.own):
                state.holding = replace(state.holding, roots=roots)

    def _could_have_roots(self, evidence: Evidence) -> bool:
        """Whether a holder's root is still missing. If all have arrived and do not match the ledger, none ever will."""
        is_waiting = len(self._state.reports) >= evidence.record.layout.erasure.total - 1
        return self._state.is_committed and is_waiting and not holders.is_complete(evidence)

    def _is_provable(self, record: PlacementRecord) -> bool:
        """Whether a challenge could be answered. The ledger uses the size that the writer gave, even if it is false."""
        state, is_live = self._state, self._state.surveyed.status is GcStatus.LIVE
        return is_live and state.is_as_committed(record.layout) and bool(state.holding.roots)

    def _has_no_suspicions(self, evidence: Evidence) -> bool:
        suspicions = self._context.suspicions.get(self._key, {})
        return all(each not in suspicions or each in evidence.lost for _, each in evidence.record.assignments)

    async def _update_record(self, audit: Audit) -> Evidence:
        """Audits the holders, and stores the record that results.

        Records with the same holders take the lowest of their versions, so they become equal whatever a peer reports.
        """
        evidence = await audit.run()
        context, state, old = self._context, self._state, evidence.record
        chosen, new = holders.choose_holders(evidence), old
        if chosen != dict(old.assignments):
            new = replace(old, assignments=()).with_holders(chosen)
        alike = (each for each in evidence.records.values() if set(each.assignments) == set(new.assignments))
        version = max(1, min([new.version, *(each.version for each in alike)]))
        new = replace(new, version=version, assignments=tuple(Assignment(*each) for each in sorted(chosen.items())))
        if new == old:
            return evidence
        await context.on_disk(context.records.replace_placement, state.volume_id, old, new)
        state.record = new
        return audit.evidence(new)

    async def _check_own(self, evidence: Evidence, index: int) -> bool:
        """Restores this relay's shard if it is bad or missing. Returns False if it had to go to another relay."""
        context, state, record = self._context, self._state, evidence.record
        if not evidence.keeps(context.node_id, index):
            state.holding = replace(state.holding, modified_ns=0)
            shard = (await self._rebuild(record))[index]
            try:
                await repair.restore_shard(context, state.volume_id, record, index, shard)
            except (CapacityError, OSError):
                if not await self._hand_over_own(evidence, index, shard):
                    raise
                return False
        elif (index, record.layout.shard_hashes[index]) not in (each[:2] for each in state.own):
            return True
        if not state.holding.modified_ns:
            state.holding = replace(state.holding, modified_ns=context.shards.modified_ns(*self._key, index) or 0)
        return True

    async def _rebuild(self, record: PlacementRecord) -> list[bytes]:
        context, state = self._context, self._state
        shards = await repair.rebuild(context, state.volume_id, record, state.holders_of(record.layout))
        if state.is_as_committed(record.layout):
            roots = await repair.roots_of(context, shards)
            if proof.root(roots) == state.surveyed.proof_root:
                state.holding = replace(state.holding, roots=roots)
            elif state.holding.roots:
                raise IntegrityError("the shards do not make the object that the commit anchored")
        return shards

    def _rank(self, evidence: Evidence) -> int:
        """Returns this relay's rank, by index, among the holders that have their shards. Rank 0 leads the repair."""
        own = self._context.node_id
        able = [node for at, node in sorted(evidence.record.assignments) if node == own or evidence.keeps(node, at)]
        return able.index(own) if self._state.is_committed or not self._context.is_leaving else 0

    async def _send_hints(self, evidence: Evidence) -> bool:
        """Returns whether all the records agree. The leader sends a hint to each holder whose record differs.

        Every holder sends one to those with no record, in case the leader is faulty.
        """
        record, reports, is_leader = evidence.record, self._state.reports, self._rank(evidence) == 0
        differing = [each for _, each in record.assignments if each in reports and reports[each].record != record]
        asked = [each for each in differing if is_leader or reports[each].record is None]
        await repair.announce(self._context, Replica(self._state.volume_id, record), asked)
        return not differing

    async def _replace_lost(self, evidence: Evidence) -> bool:
        """Rebuilds lost shards on spares; True if there is nothing to do. If the leader does not act, the next does."""
        context, state, record = self._context, self._state, evidence.record
        lost = [index for index in range(record.layout.erasure.total) if evidence.is_vacant(index)]
        if not (lost := lost[: len(repair.spares(context, state.volume_id, record))] if lost else []):
            if holders.is_complete(evidence) and self._has_no_suspicions(evidence) and not context.is_leaving:
                context.degraded_since.pop(self._key, None)
            return True
        if self._waited() < self._rank(evidence) * _FAILOVER_AFTER * context.parameters.relay_dead_after:
            return False
        shards = await self._rebuild(record)
        for index in lost:
            await self._hand_over(index, shards[index])
            context.counts["shards_replaced"] += 1
        return False

    def _waited(self) -> int:
        return self._height - self._context.degraded_since.setdefault(self._key, self._height)

    async def _hand_over(self, index: int, shard: bytes) -> None:
        """Forces the push only after a delay: a spare with another shard has usually just got it in a racing repair."""
        context, state = self._context, self._state
        assert state.record
        force = self._waited() > context.parameters.relay_dead_after
        state.record = await repair.hand_over(
            context, state.volume_id, state.record, index, shard, state.holding.roots, force
        )
        suspicions = context.suspicions.get(self._key, {})
        if (spare := dict(state.record.assignments)[index]) in suspicions:
            suspicions[spare] = suspicions[spare]._replace(since=self._height)

    async def _hand_over_own(self, evidence: Evidence, index: int, shard: bytes) -> bool:
        """Moves this relay's shard to a spare, unless under K holders are reachable, as in a minority partition.

        There it would only make copies for the other side to undo.
        """
        context, state, record = self._context, self._state, self._state.record or evidence.record
        reached = sum(node == context.node_id or evidence.keeps(node, at) for at, node in evidence.record.assignments)
        if reached < record.layout.erasure.k or not repair.spares(context, state.volume_id, record):
            return False
        await self._hand_over(index, shard)
        context.counts["shards_drained"] += 1
        state.claim = None
        context.work_waiting.set()
        return True

    async def _find_spare_copies(self, evidence: Evidence) -> bool:
        """Marks surplus copies to drop, each after its claim is withdrawn. True if only its own shard is left."""
        context, state, record = self._context, self._state, evidence.record
        own_index = record.index_of(context.node_id)
        left = [index for index in state.files if index != own_index]
        if state.surveyed.claimed_index in left:
            context.work_waiting.set()
        elif left:
            state.spare_copies = [each for each in left if holders.may_drop(evidence, each)]
        elif own_index is None and holders.is_complete(evidence):
            await self._forget(record)
        return own_index is not None and not left

    async def drop_spare_copies(self) -> None:
        """Deletes surplus copies. The caller has stopped listing them, and has asked the holders again since."""
        context, state = self._context, self._state
        if (record := state.record) is None:
            return
        evidence = Audit(context, state, record, self._height).evidence(record)

        def drop(index: int) -> None:
            if context.records.placement(*self._key) == record:
                context.shards.delete(*self._key, index)
                state.files = [each for each in state.files if each != index]

        for index in state.spare_copies:
            if holders.may_drop(evidence, index):
                with suppress(OSError):
                    await context.on_disk(drop, index)
        if not state.files and record.index_of(context.node_id) is None:
            await self._forget(record)

    async def _forget(self, record: PlacementRecord) -> None:
        context, state = self._context, self._state
        await context.on_disk(context.records.forget, state.volume_id, [state.object_id], record)
        context.forget(*self._key)
        state.record = None
