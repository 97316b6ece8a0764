"""The Storage Manager (0x0A), third part: names that keep a commit's objects for as long as they exist."""

from bisect import bisect_left

from cbfs.chain.names import check_snapshot_name
from cbfs.chain.records import KeptCommits, SnapshotRecord, StorageCommitment
from cbfs.chain.requests import CreateSnapshot
from cbfs.database import ordinal
from cbfs.errors import CapacityError, ConflictError, NotFoundError
from cbfs.ids import EMPTY_ROOT, Address, VolumeId
from ledger.context import Context
from ledger.rules import commits, retention, reviews, volumes
from ledger.rules.retention import SNAPSHOTS


def of_volume(context: Context, volume_id: VolumeId) -> tuple[SnapshotRecord, ...]:
    return tuple(snapshot for _, snapshot in SNAPSHOTS.scan(context.state, volume_id))


def check_kept(context: Context, volume: StorageCommitment, number: int) -> None:
    """Raises unless all the objects of commit `number` are still retained."""
    volume_id, anchor = volume.volume_id, reviews.ANCHORS.get(context.state, volume.volume_id)
    if number > volume.commit_number:
        raise NotFoundError(f"the volume has no commit {number}")
    if (
        0 < number < (volume.commit_number if anchor is None else anchor)
        and all(snapshot.commit_number != number for snapshot in of_volume(context, volume_id))
        and next(retention.JOB_ROOTS.keys(context.state, volume_id + ordinal(number)), None) is None
        and not retention.is_recent(context, commits.record(context, volume_id, number + 1).height)
    ):
        raise NotFoundError(f"commit {number} is older than the ledger keeps history")


def kept_commits(context: Context, volume: StorageCommitment) -> KeptCommits:
    """Returns all the commits for which `check_kept` passes."""
    volume_id, state = volume.volume_id, context.state

    def was_replaced_recently(number: int) -> bool:
        # A recovered volume lacks the records of its older commits.
        successor = commits.COMMITS.get(state, volume_id + ordinal(number + 1))
        return successor is not None and retention.is_recent(context, successor.height)

    anchor = reviews.ANCHORS.get(state, volume_id)
    since = bisect_left(range(volume.commit_number if anchor is None else anchor), True, key=was_replaced_recently)
    named = {snapshot.commit_number for snapshot in of_volume(context, volume_id)}
    before_jobs = {int.from_bytes(key[:8]) for key in retention.JOB_ROOTS.keys(state, volume_id)}
    return KeptCommits(since, tuple(sorted(number for number in named | before_jobs if number < since)))


def create(context: Context, caller: Address, volume_id: VolumeId, request: CreateSnapshot) -> SnapshotRecord:
    volume, number = volumes.writable(context, caller, volume_id), request.commit_number
    key = volume_id + check_snapshot_name(request.name).encode()
    if SNAPSHOTS.get(context.state, key):
        raise ConflictError(f"a snapshot named {request.name} exists already; delete it or choose another name")
    if len(of_volume(context, volume_id)) >= context.parameters.max_snapshots_per_volume:
        raise CapacityError(f"a volume may have {context.parameters.max_snapshots_per_volume} snapshots")
    root = commits.record(context, volume_id, number).root if number else EMPTY_ROOT
    check_kept(context, volume, number)
    snapshot = SnapshotRecord(request.name, number, root, context.time_ms)
    SNAPSHOTS.put(context.state, key, snapshot)
    return snapshot


def delete(context: Context, caller: Address, volume_id: VolumeId, name: str) -> SnapshotRecord:
    volumes.writable(context, caller, volume_id)
    key = volume_id + check_snapshot_name(name).encode()
    if (snapshot := SNAPSHOTS.get(context.state, key)) is None:
        raise NotFoundError(f"there is no snapshot named {name}; `cbfs snapshot list` shows them")
    SNAPSHOTS.delete(context.state, key)
    return snapshot
