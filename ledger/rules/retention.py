"""Decides which objects are retained. A commit may reuse only those, and relays may collect only the others."""

from bisect import bisect_left
from collections.abc import Callable

from cbfs.chain.records import ObjectRecord, SnapshotRecord
from cbfs.database import Table, ordinal
from cbfs.ids import VolumeId
from ledger.context import Context
from ledger.rules import reviews

SNAPSHOTS = Table[SnapshotRecord]("ras:snapshot", SnapshotRecord)
JOB_ROOTS = Table[bool]("ras:job-root", bool)
"""Pins the commit before each job that may still be undone, keyed by volume, commit and job."""


def is_recent(context: Context, released_at: int) -> bool:
    return context.height - released_at < context.parameters.released_object_retention


def is_fresh_upload(context: Context, uploaded_since: int) -> bool:
    return context.height - uploaded_since < context.parameters.orphan_shard_ttl


def snapshot_commits(context: Context, volume_id: VolumeId) -> list[int]:
    return sorted(snapshot.commit_number for _, snapshot in SNAPSHOTS.scan(context.state, volume_id))


def is_retained(
    context: Context, volume_id: VolumeId, found: ObjectRecord, snapshots: Callable[[], list[int]] | None = None
) -> bool:
    """An object that was released and revived counts as needed by the snapshots in between as well.

    A caller that asks about many objects passes `snapshots`, a cached `snapshot_commits`.
    """
    if found.released is None or is_recent(context, found.released.height):
        return True
    lived = range(found.added_in, found.released.commit_number)
    job_root = next(JOB_ROOTS.keys(context.state, volume_id, ordinal(lived.start)), None)
    if job_root and int.from_bytes(job_root[:8]) in lived:
        return True
    anchor = reviews.ANCHORS.get(context.state, volume_id)
    if anchor is not None and lived.stop > anchor:
        return True
    # Only the objects of a sealed change are released by the commit that adds them.
    if not lived and (oldest := next(reviews.CHANGES.keys(context.state, volume_id), None)):
        return found.released.height >= int.from_bytes(oldest[:8])
    numbers = snapshots() if snapshots else snapshot_commits(context, volume_id)
    return bisect_left(numbers, lived.start) < bisect_left(numbers, lived.stop)
