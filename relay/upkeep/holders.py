"""Who holds an object's shards, and when a relay may drop one, if any M relays lie together. No I/O.

A placement record is one relay's own view. No peer's record is copied over it, and its version decides nothing. A
relay writes a holder out of its view for one of two reasons:

- It has seen for itself that the holder is lost: long unreachable, long without the shard, or gone by its own word.
- More than M of the relays in its view name another holder, so an honest one has seen that.

A relay that is up, serves its shard and has not asked to leave gives no honest relay the first reason, and so none the
second. Liars can delay a repair, but each holder's turn to lead comes, and it needs nobody's consent.

**At least K shards stay on honest relays.** A relay drops a shard only if, without that copy, all K+M indices are on
K+M distinct relays that say they are keeping them. At most M of those lie. It first stops listing the shard, and only
then asks. So of all the honest relays that ever drop one, the last to stop listing was answered by K honest relays
that drop nothing: two relays cannot each leave on the strength of the other.

A liar that serves a shard whenever it is asked cannot be told from a holder, and counts as one.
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
    most_liars: int
    records: Mapping[NodeId, PlacementRecord]
    """What the relays that answered say their records are, and this relay's own."""
    kept: Mapping[NodeId, Collection[int]]
    """The shards that each relay lists with the right hash. One that has failed to serve a shard has none."""
    lost: Collection[NodeId]
    """The holders that this relay has seen for itself to be lost."""
    leaving: Collection[NodeId]
    """By the ledger's word."""

    def names(self, voter: NodeId, index: int, node_id: NodeId) -> bool:
        return voter in self.records and self.records[voter].index_of(node_id) == index

    def keeps(self, node_id: NodeId, index: int) -> bool:
        return index in self.kept.get(node_id, ())

    def votes(self, index: int, node_id: NodeId) -> int:
        """Only the other relays in this one's view count, and the candidate: liars can give any spare a record."""
        voters = {node_id, *(each for _, each in self.record.assignments)} - {self.own}
        return sum(self.names(voter, index, node_id) for voter in voters)

    def support(self, index: int, node_id: NodeId) -> tuple[int, NodeId]:
        """Every relay works out the same order, so that those who disagree do not just swap opinions."""
        return sum(self.names(voter, index, node_id) for voter in self.records if self.kept.get(voter)), node_id

    def is_vacant(self, index: int) -> bool:
        holder = dict(self.record.assignments).get(index)
        return holder is None or holder in self.lost

    def has_left(self, index: int, node_id: NodeId) -> bool:
        """Its own record gives the shard to another relay."""
        theirs = self.records.get(node_id)
        is_comparable = theirs is not None and theirs.layout == self.record.layout
        return is_comparable and not self.names(node_id, index, node_id)


def choose_holders(evidence: Evidence) -> dict[int, NodeId]:
    """A lost holder stays in the view until another relay has its shard."""
    holders = dict(evidence.record.assignments)
    for index in range(evidence.record.layout.erasure.total):
        candidates = [
            each
            for each in evidence.kept
            if evidence.keeps(each, index)
            and each != holders.get(index)
            and _may_succeed(evidence, holders, index, each)
        ]
        candidates.sort(key=lambda each: (each not in evidence.leaving, evidence.support(index, each)), reverse=True)
        for candidate in candidates:
            old_index = next((at for at, each in holders.items() if each == candidate), None)
            if old_index is not None:
                stand_in = _stand_in(evidence, holders, old_index, may_be_leaving=evidence.is_vacant(index))
                if stand_in is None and evidence.keeps(candidate, old_index):
                    continue
                del holders[old_index]
                holders |= {old_index: stand_in} if stand_in else {}
            holders[index] = candidate
            break
    return holders


def _may_succeed(evidence: Evidence, holders: Mapping[int, NodeId], index: int, candidate: NodeId) -> bool:
    holder = holders.get(index)
    if holder is None or holder in evidence.lost:
        return True
    if candidate in evidence.leaving or (candidate != evidence.own and evidence.has_left(index, candidate)):
        return False
    if evidence.has_left(index, holder):
        return True
    is_ahead = evidence.support(index, candidate) > evidence.support(index, holder)
    return is_ahead and evidence.votes(index, candidate) > evidence.most_liars


def _stand_in(evidence: Evidence, holders: Mapping[int, NodeId], index: int, *, may_be_leaving: bool) -> NodeId | None:
    """For a relay that has two shards, and is needed for the other. One that is draining then finds another spare."""
    free = evidence.kept.keys() - holders.values() - set(() if may_be_leaving else evidence.leaving)
    able = (each for each in free if evidence.keeps(each, index))
    return max(able, key=lambda each: (each not in evidence.leaving, evidence.support(index, each)), default=None)


def may_drop(evidence: Evidence, index: int) -> bool:
    """Whether this relay's copy is spare. To act on it, the evidence must be from after it stopped listing that copy.

    Unless it is draining, more than M relays must name the same holder as it does, because its view may have begun as
    a liar's.
    """
    record, holder = evidence.record, dict(evidence.record.assignments).get(index)
    if holder == evidence.own or not is_complete(evidence):
        return False
    if holder is None:
        # The object has no such index.
        return True
    is_agreed = evidence.votes(index, holder) > evidence.most_liars
    return is_agreed or (evidence.own in evidence.leaving and record.index_of(evidence.own) is None)


def is_complete(evidence: Evidence) -> bool:
    record = evidence.record
    return sum(evidence.keeps(node_id, index) for index, node_id in record.assignments) == record.layout.erasure.total
