"""Checks that an object's other holders really have the shards that they list, by reading some of them."""

from cbfs.chain.records import RelayStatus
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import NodeId
from cbfs.objects.placement import PlacementRecord
from relay.context import RelayContext, Suspicion
from relay.upkeep import repair
from relay.upkeep.holders import Evidence
from relay.upkeep.object_state import ObjectState

_AUDITS_AFTER_A_FAILURE = 4
"""One shard of each peer is read per interval. Each failure adds this many reads, so a faulty peer is soon found."""

_GRACE_WHEN_BUSY = 5
"""Extra time, in multiples of `relay_dead_after`, for a live peer that answers no inventory: it may just be busy."""

_READ_AGAIN_AFTER = 6
"""Time between reads of a disputed shard, in multiples of `relay_dead_after`. It stops disputes forcing many reads."""


class Audit:
    def __init__(self, context: RelayContext, state: ObjectState, record: PlacementRecord, height: int) -> None:
        self._context = context
        self._state = state
        self._record = record
        self._height = height
        self._key = state.volume_id, state.object_id
        self._failed: set[NodeId] = set()

    def evidence(self, record: PlacementRecord) -> Evidence:
        context, state = self._context, self._state
        suspicions, dead_after = context.suspicions.get(self._key, {}), context.parameters.relay_dead_after
        expired = {node_id for node_id, suspicion in suspicions.items() if self._height - suspicion.since > dead_after}
        unproven = {each for each in expired if suspicions[each].needs_read} if self._is_served(record) else set()
        distrusted = unproven | self._failed
        kept = {node: shards for node, shards in state.holders_of(record.layout).items() if node not in distrusted}
        kept[context.node_id] = state.valid_indices(state.own, record.layout)
        max_faulty = state.max_faulty(record.layout)
        lost = {
            node_id
            for index, node_id in record.assignments
            if index not in kept.get(node_id, ()) or context.peers.is_disabled(node_id)
            if node_id != context.node_id
            if context.peers.is_dead(node_id, max_faulty) or (node_id in expired and node_id in context.peers.present)
        }
        records = {node_id: report.record for node_id, report in state.reports.items() if report.record}
        listing = (each.profile for each in context.peers.pool.listing())
        leaving = {each.node_id for each in listing if each.status is not RelayStatus.ACTIVE}
        leaving |= {context.node_id} if context.is_leaving else set()
        return Evidence(context.node_id, record, max_faulty, records | {context.node_id: record}, kept, lost, leaving)

    def _is_served(self, record: PlacementRecord) -> bool:
        """Whether this relay is a holder and can read K shards. Peers serve only the relays that their records name.

        If not, it believes their reports. It could repair nothing anyway, and the reports are how it learns that its
        own copy is surplus.
        """
        state, own = self._state, self._context.node_id
        within_reach = state.valid_indices(state.own, record.layout)
        for node_id, indices in state.holders_of(record.layout).items():
            if (theirs := state.reports[node_id].record) and theirs.index_of(own) is not None:
                within_reach |= indices
        return record.index_of(own) is not None and len(within_reach) >= record.layout.erasure.k

    async def run(self) -> Evidence:
        """Audits the holders, and then the relays that offer a shard whose holder is lost or has left."""
        context, claimed = self._context, self._state.holders_of(self._record.layout)
        is_served = self._is_served(self._record)
        for index, node_id in self._record.assignments:
            if node_id not in context.peers.present:
                continue
            if node_id not in self._state.reports:
                self._suspect(node_id, needs_read=False, grace=_GRACE_WHEN_BUSY * context.parameters.relay_dead_after)
            elif index not in claimed.get(node_id, ()):
                self._suspect(node_id, needs_read=False)
            elif is_served and self._should_read(index, node_id):
                await self._read(index, node_id)
            elif is_served or not self._needs_read(node_id):
                self._clear(node_id)
        evidence, holders = self.evidence(self._record), dict(self._record.assignments)
        for node_id, indices in claimed.items() if is_served else ():
            for index in sorted(indices):
                if node_id == holders.get(index) or node_id in self._failed:
                    continue
                is_open = evidence.is_vacant(index) or evidence.has_left(index, holders[index])
                has_quorum = evidence.votes(index, node_id) > evidence.max_faulty
                if self._needs_read(node_id) if has_quorum else is_open:
                    await self._read(index, node_id)
                is_outsider = node_id not in holders.values()
                if has_quorum and is_outsider and self._needs_read(node_id) and node_id not in self._failed:
                    # An honest relay names it. Restart its timer, or two relays that omit each other never recover.
                    context.suspicions[self._key][node_id] = Suspicion(self._height, True)
        return self.evidence(self._record)

    def _needs_read(self, node_id: NodeId) -> bool:
        suspicion = self._context.suspicions.get(self._key, {}).get(node_id)
        return suspicion is not None and suspicion.needs_read

    def _should_read(self, index: int, node_id: NodeId) -> bool:
        context = self._context
        if self._needs_read(node_id):
            return True
        if self._is_disputed(index, node_id):
            read_at = context.read_at.get((*self._key, node_id))
            if read_at is None or self._height - read_at > _READ_AGAIN_AFTER * context.parameters.relay_dead_after:
                return True
        if context.audits_due[node_id] > 0:
            context.audits_due[node_id] -= 1
            return True
        return False

    def _is_disputed(self, index: int, node_id: NodeId) -> bool:
        """Whether another holder's record assigns this shard to a different relay that is reachable."""
        reports = (self._state.reports.get(each) for _, each in self._record.assignments)
        named = (dict(report.record.assignments).get(index) for report in reports if report and report.record)
        return any(each != node_id and each in self._context.peers.present for each in named)

    async def _read(self, index: int, node_id: NodeId) -> None:
        context, theirs = self._context, self._state.reports[node_id].record
        try:
            await repair.fetch(context, self._state.volume_id, self._record, index, node_id)
        except CbfsError as error:
            is_new = self._suspect(node_id, needs_read=True)
            # A peer whose record omits this relay refuses the read, and may be waiting likewise. It is not failed yet.
            if not isinstance(error, AuthError) or (theirs and theirs.index_of(context.node_id) is not None):
                self._failed.add(node_id)
            context.audits_due[node_id] += _AUDITS_AFTER_A_FAILURE * is_new
        else:
            context.read_at.put((*self._key, node_id), self._height)
            self._clear(node_id)

    def _suspect(self, node_id: NodeId, *, needs_read: bool, grace: int = 0) -> bool:
        """Marks a peer as suspected of lacking its shard. Returns whether its reports were believed until now."""
        suspicions = self._context.suspicions.setdefault(self._key, {})
        old = suspicions.get(node_id, Suspicion(self._height + grace, False))
        suspicions[node_id] = Suspicion(min(old.since, self._height + grace), old.needs_read or needs_read)
        return not old.needs_read

    def _clear(self, node_id: NodeId) -> None:
        if suspicions := self._context.suspicions.get(self._key):
            suspicions.pop(node_id, None)
            if not suspicions:
                del self._context.suspicions[self._key]
