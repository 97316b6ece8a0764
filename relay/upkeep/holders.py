"""Decides who holds an object's shards, and when a relay may drop one, even if M relays collude. It does no I/O.

A placement record is one relay's own view. A peer's record is never copied over it, and its version decides nothing. A
relay removes a holder from its record for one of two reasons:

- It has observed that the holder is lost: long unreachable, long without the shard, or no longer in its own record.
- More than M of the relays in its record name another holder, so at least one honest relay has observed that.

A relay that is up, serves its shard and has not asked to leave gives no honest relay the first reason, and therefore
none the second. Faulty relays can delay a repair, but each holder leads in turn, and a leader needs no one's consent.

**At least K shards stay on honest relays.** A relay drops a shard only if, without that copy, all K+M indices are on
K+M distinct relays that report them. At most M of those lie. It first stops listing the shard, and only then asks. So
of all the honest relays that ever drop one, the last to stop listing was answered by K honest relays that drop nothing:
two relays cannot each drop a copy while counting on the other's.

A faulty relay that serves a shard whenever it is asked cannot be told from an honest holder, and counts as one.
"""

from collections.abc import Collection, Mapping

from cbfs.ids import NodeId
from cbfs.immutable import immutable
from cbfs.objects.placement import PlacementRecord


@immutable
class Evidence:
    """What one relay knows of one object."""

    own: NodeId
    record: PlacementRecord
    max_faulty: int
    records: Mapping[NodeId, PlacementRecord]
    """The placement record that each peer reported, and this relay's own."""
    kept: Mapping[NodeId, Collection[int]]
    """The shards that each relay lists with the right hash. A relay that has failed an audit has none."""
    lost: Collection[NodeId]
    """The holders that this relay has itself observed to be lost."""
    leaving: Collection[NodeId]
    """The relays that the ledger lists as draining or disabled."""

    def names(self, voter: NodeId, index: int, node_id: NodeId) -> bool:
        return voter in self.records and self.records[voter].index_of(node_id) == index

    def keeps(self, node_id: NodeId, index: int) -> bool:
        return index in self.kept.get(node_id, ())

    def votes(self, index: int, node_id: NodeId) -> int:
        """Counts the records that assign `index` to `node_id`, among the other holders and the candidate.

        Other relays do not vote, because a faulty relay can plant a record on any spare.
        """
        voters = {node_id, *(each for _, each in self.record.assignments)} - {self.own}
        return sum(self.names(voter, index, node_id) for voter in voters)

    def support(self, index: int, node_id: NodeId) -> tuple[int, NodeId]:
        """Returns a sort key that all relays compute alike, so that those which disagree converge and do not swap."""
        return sum(self.names(voter, index, node_id) for voter in self.records if self.kept.get(voter)), node_id

    def is_vacant(self, index: int) -> bool:
        holder = dict(self.record.assignments).get(index)
        return holder is None or holder in self.lost

    def has_left(self, index: int, node_id: NodeId) -> bool:
        """Whether the relay's own record no longer assigns this shard to it."""
        theirs = self.records.get(node_id)
        is_comparable = theirs is not None and theirs.layout == self.record.layout
        return is_comparable and not self.names(node_id, index, node_id)


def choose_holders(evidence: Evidence) -> dict[int, NodeId]:
    """Returns the holder of each index. A lost holder stays in the record until another relay has its shard."""
    holders = dict(evidence.record.assignments)
    for index in range(evidence.record.layout.erasure.total):
        others = (each for each in evidence.kept if evidence.keeps(each, index) and each != holders.get(index))
        candidates = [each for each in others if _may_take_over(evidence, holders, index, each)]
        candidates.sort(key=lambda each: (each not in evidence.leaving, evidence.support(index, each)), reverse=True)
        for candidate in candidates:
            old_index = next((at for at, each in holders.items() if each == candidate), None)
            if old_index is not None:
                replacement = _replacement(evidence, holders, old_index, may_be_leaving=evidence.is_vacant(index))
                replacement = replacement or _in_exchange(evidence, holders.get(index), old_index)
                if replacement is None and evidence.keeps(candidate, old_index):
                    continue
                del holders[old_index]
                holders |= {old_index: replacement} if replacement else {}
            holders[index] = candidate
            break
    return holders


def _may_take_over(evidence: Evidence, holders: Mapping[int, NodeId], index: int, candidate: NodeId) -> bool:
    holder = holders.get(index)
    if holder is None or holder in evidence.lost:
        return True
    if candidate in evidence.leaving or (candidate != evidence.own and evidence.has_left(index, candidate)):
        return False
    if evidence.has_left(index, holder):
        return True
    is_ahead = evidence.support(index, candidate) > evidence.support(index, holder)
    return is_ahead and evidence.votes(index, candidate) > evidence.max_faulty


def _replacement(
    evidence: Evidence, holders: Mapping[int, NodeId], index: int, *, may_be_leaving: bool
) -> NodeId | None:
    """Finds a new holder for `index`, whose present holder has two shards and is needed for the other one.

    If the new holder is draining, it later hands the shard on to a spare.
    """
    free = evidence.kept.keys() - holders.values() - set(() if may_be_leaving else evidence.leaving)
    able = (each for each in free if evidence.keeps(each, index))
    return max(able, key=lambda each: (each not in evidence.leaving, evidence.support(index, each)), default=None)


def _in_exchange(evidence: Evidence, displaced: NodeId | None, index: int) -> NodeId | None:
    """Two holders swap places if the displaced one has the other's shard, and its own record assigns that to it."""
    is_able = displaced and evidence.keeps(displaced, index) and evidence.names(displaced, index, displaced)
    return displaced if is_able else None


def may_drop(evidence: Evidence, index: int) -> bool:
    """Whether this relay's copy is surplus. Act only on evidence gathered after it stopped listing that copy.

    Unless it is draining, more than M relays must name the same holder as it does, because its first record may have
    come from a faulty relay.
    """
    record, holder = evidence.record, dict(evidence.record.assignments).get(index)
    if holder == evidence.own or not is_complete(evidence):
        return False
    if holder is None:
        # The object has no such index.
        return True
    is_agreed = evidence.votes(index, holder) > evidence.max_faulty
    return is_agreed or (evidence.own in evidence.leaving and record.index_of(evidence.own) is None)


def is_complete(evidence: Evidence) -> bool:
    record = evidence.record
    return sum(evidence.keeps(node_id, index) for index, node_id in record.assignments) == record.layout.erasure.total
