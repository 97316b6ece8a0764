"""Whether the other relays have the shards that they list, by this relay's own checks."""

from cbfs.chain.records import RelayStatus
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import NodeId
from cbfs.objects.placement import PlacementRecord
from relay.context import Doubt, RelayContext
from relay.upkeep import repair
from relay.upkeep.case import Case
from relay.upkeep.holders import Evidence

_AUDITS_AFTER_A_FAILURE = 4
"""One shard of each relay is read in each interval. Each that fails leads to more, so that a cheat is soon found."""

_GRACE_WHEN_BUSY = 5
"""In multiples of `relay_dead_after`, for a relay that is up and has not answered: it may be serving clients."""

_READ_AGAIN_AFTER = 6
"""In multiples of `relay_dead_after`. Otherwise a liar could have every shard read in every round, by disputing it."""


class Audit:
    def __init__(self, context: RelayContext, case: Case, record: PlacementRecord, height: int) -> None:
        self._context = context
        self._case = case
        self._record = record
        self._height = height
        self._key = case.volume_id, case.object_id
        self._failed: set[NodeId] = set()

    def evidence(self, record: PlacementRecord) -> Evidence:
        context, case = self._context, self._case
        doubts, dead_after = context.doubts.get(self._key, {}), context.parameters.relay_dead_after
        expired = {node_id for node_id, doubt in doubts.items() if self._height - doubt.since > dead_after}
        unproven = {each for each in expired if doubts[each].needs_read} if self._is_served(record) else set()
        kept = {
            node: shards
            for node, shards in case.holders_of(record.layout).items()
            if node not in unproven | self._failed
        }
        kept[context.node_id] = case.sound(case.own, record.layout)
        most_liars = case.most_liars(record.layout)
        lost = {
            node_id
            for index, node_id in record.assignments
            if index not in kept.get(node_id, ()) or context.peers.is_disabled(node_id)
            if node_id != context.node_id
            if context.peers.is_gone(node_id, most_liars) or (node_id in expired and node_id in context.peers.present)
        }
        records = {node_id: stock.record for node_id, stock in case.stocks.items() if stock.record}
        listing = (each.profile for each in context.peers.pool.listing())
        leaving = {each.node_id for each in listing if each.status is not RelayStatus.ACTIVE}
        leaving |= {context.node_id} if context.is_leaving else set()
        return Evidence(context.node_id, record, most_liars, records | {context.node_id: record}, kept, lost, leaving)

    def _is_served(self, record: PlacementRecord) -> bool:
        """Holders serve only the relays in their records. One that too few would serve has their word to go by.

        It could repair nothing anyway, and their word is how it learns that its own copy is spare.
        """
        case, own = self._case, self._context.node_id
        within_reach = case.sound(case.own, record.layout)
        for node_id, indices in case.holders_of(record.layout).items():
            if (theirs := case.stocks[node_id].record) and theirs.index_of(own) is not None:
                within_reach |= indices
        return record.index_of(own) is not None and len(within_reach) >= record.layout.erasure.k

    async def run(self) -> Evidence:
        """Checks the holders, and then the relays that offer a shard whose holder is lost or has left."""
        context, claimed = self._context, self._case.holders_of(self._record.layout)
        is_served = self._is_served(self._record)
        for index, node_id in self._record.assignments:
            if node_id not in context.peers.present:
                continue
            if node_id not in self._case.stocks:
                self._doubt(node_id, needs_read=False, grace=_GRACE_WHEN_BUSY * context.parameters.relay_dead_after)
            elif index not in claimed.get(node_id, ()):
                self._doubt(node_id, needs_read=False)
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
                is_vouched_for = evidence.votes(index, node_id) > evidence.most_liars
                if self._needs_read(node_id) if is_vouched_for else is_open:
                    await self._read(index, node_id)
                is_outsider = node_id not in holders.values()
                if is_vouched_for and is_outsider and self._needs_read(node_id) and node_id not in self._failed:
                    # An honest relay names it. Without a new start, two that omit each other would do so for ever.
                    context.doubts[self._key][node_id] = Doubt(self._height, True)
        return self.evidence(self._record)

    def _needs_read(self, node_id: NodeId) -> bool:
        doubt = self._context.doubts.get(self._key, {}).get(node_id)
        return doubt is not None and doubt.needs_read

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
        """Another holder has put a relay that is up in its place."""
        stocks = (self._case.stocks.get(each) for _, each in self._record.assignments)
        named = (dict(stock.record.assignments).get(index) for stock in stocks if stock and stock.record)
        return any(each != node_id and each in self._context.peers.present for each in named)

    async def _read(self, index: int, node_id: NodeId) -> None:
        context, theirs = self._context, self._case.stocks[node_id].record
        try:
            await repair.fetch(context, self._case.volume_id, self._record, index, node_id)
        except CbfsError as error:
            is_new = self._doubt(node_id, needs_read=True)
            # One whose record omits this relay may be waiting for the same from it, so its word does for a while.
            if not isinstance(error, AuthError) or (theirs and theirs.index_of(context.node_id) is not None):
                self._failed.add(node_id)
            context.audits_due[node_id] += _AUDITS_AFTER_A_FAILURE * is_new
        else:
            context.read_at.put((*self._key, node_id), self._height)
            self._clear(node_id)

    def _doubt(self, node_id: NodeId, *, needs_read: bool, grace: int = 0) -> bool:
        """Returns whether its word had been enough until now."""
        doubts = self._context.doubts.setdefault(self._key, {})
        old = doubts.get(node_id, Doubt(self._height + grace, False))
        doubts[node_id] = Doubt(min(old.since, self._height + grace), old.needs_read or needs_read)
        return not old.needs_read

    def _clear(self, node_id: NodeId) -> None:
        if doubts := self._context.doubts.get(self._key):
            doubts.pop(node_id, None)
            if not doubts:
                del self._context.doubts[self._key]
