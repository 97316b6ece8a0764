"""The Storage Manager (0x0A), third part: names that keep a commit's objects for as long as they exist."""

from bisect import bisect_left

from cbfs.chain.names import check_snapshot_name
from cbfs.chain.records import KeptCommits, SnapshotRecord
from cbfs.chain.requests import CreateSnapshot
from cbfs.database import ordinal
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import EMPTY_ROOT, Address, VolumeId
from ledger.context import Context
from ledger.rules import commits, heads, retention, reviews
from ledger.rules.heads import Head
from ledger.rules.retention import SNAPSHOTS


def of_head(context: Context, head_id: VolumeId) -> tuple[SnapshotRecord, ...]:
    return tuple(snapshot for _, snapshot in SNAPSHOTS.scan(context.state, head_id))


def check_kept(context: Context, head: Head, number: int) -> None:
    """Raises unless all the objects of commit `number` are still retained."""
    if number > head.number:
        raise NotFoundError(f"the volume has no commit {number}")
    head = heads.existing(context, heads.maker_of(context, head.head_id, number))
    head_id, anchor = head.head_id, reviews.ANCHORS.get(context.state, head.head_id)
    if (
        0 < number < (head.number if anchor is None else anchor)
        and all(snapshot.commit_number != number for snapshot in of_head(context, head_id))
        and next(retention.PINS.keys(context.state, head_id + ordinal(number)), None) is None
        and not retention.is_recent(context, commits.record(context, head_id, number + 1).height)
    ):
        raise NotFoundError(f"commit {number} is older than the ledger keeps history")


def kept_commits(context: Context, head: Head) -> KeptCommits:
    """Returns all the commits for which `check_kept` passes."""
    head_id, state, origin = head.head_id, context.state, head.branch.origin if head.branch else 0

    def was_replaced_recently(number: int) -> bool:
        # A recovered volume lacks the records of its older commits.
        successor = commits.COMMITS.get(state, head_id + ordinal(number + 1))
        return successor is not None and retention.is_recent(context, successor.height)

    anchor = reviews.ANCHORS.get(state, head_id)
    since = bisect_left(range(head.number if anchor is None else anchor), True, origin, key=was_replaced_recently)
    older = {snapshot.commit_number for snapshot in of_head(context, head_id)}
    older |= {int.from_bytes(key[:8]) for key in retention.PINS.keys(state, head_id)}
    if head.branch:
        inherited = kept_commits(context, heads.existing(context, head.branch.parent_id))
        older |= {origin, *(number for number in inherited.older if number < origin)}
        since = min(since, inherited.since) if since == origin else since
    return KeptCommits(since, tuple(sorted(number for number in older if number < since)))


def create(context: Context, caller: Address, head_id: VolumeId, request: CreateSnapshot) -> SnapshotRecord:
    head, number = heads.writable(context, caller, head_id), request.commit_number
    key = head_id + check_snapshot_name(request.name).encode()
    if SNAPSHOTS.get(context.state, key):
        raise ConflictError(f"a snapshot named {request.name} exists already; delete it or choose another name")
    if len(of_head(context, head_id)) >= context.parameters.max_snapshots_per_volume:
        raise CapacityError(f"a volume may have {context.parameters.max_snapshots_per_volume} snapshots")
    if head.branch and number < head.branch.origin:
        raise InvalidError(f"commit {number} is from before the fork was made; make the snapshot in its parent")
    root = commits.record(context, head_id, number).root if number else EMPTY_ROOT
    check_kept(context, head, number)
    snapshot = SnapshotRecord(request.name, number, root, context.time_ms)
    SNAPSHOTS.put(context.state, key, snapshot)
    return snapshot


def delete(context: Context, caller: Address, head_id: VolumeId, name: str) -> SnapshotRecord:
    heads.writable(context, caller, head_id)
    key = head_id + check_snapshot_name(name).encode()
    if (snapshot := SNAPSHOTS.get(context.state, key)) is None:
        raise NotFoundError(f"there is no snapshot named {name}; `cbfs snapshot list` shows them")
    SNAPSHOTS.delete(context.state, key)
    return snapshot
