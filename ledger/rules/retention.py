"""Decides which objects are retained. A commit may reuse only those, and relays may collect only the others."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import chain

from cbfs.chain.records import ObjectRecord, SnapshotRecord
from cbfs.database import Table, ordinal
from cbfs.ids import VolumeId
from ledger.context import Context
from ledger.rules import objects, reviews

SNAPSHOTS = Table[SnapshotRecord]("ras:snapshot", SnapshotRecord)
PINS = Table[bool]("ras:job-root", bool)
"""Keeps each fork's origin, and the commit before each job that may be undone. Keyed by head, commit and holder."""

Snapshots = Callable[[VolumeId], list[int]]


def is_recent(context: Context, released_at: int) -> bool:
    return context.height - released_at < context.parameters.released_object_retention


def is_fresh_upload(context: Context, uploaded_since: int) -> bool:
    return context.height - uploaded_since < context.parameters.orphan_shard_ttl


def snapshot_commits(context: Context, head_id: VolumeId) -> list[int]:
    return sorted(snapshot.commit_number for _, snapshot in SNAPSHOTS.scan(context.state, head_id))


def is_retained(context: Context, volume_id: VolumeId, found: ObjectRecord, snapshots: Snapshots | None = None) -> bool:
    """Whether any head needs the object. A caller that asks about many passes a cached `snapshot_commits`."""
    rows = chain([(volume_id, found)], objects.other_rows(context, volume_id, found.object_id))
    snapshots = snapshots or partial(snapshot_commits, context)
    return any(_is_needed_by(context, head_id, row, snapshots) for head_id, row in rows)


def _is_needed_by(context: Context, head_id: VolumeId, found: ObjectRecord, snapshots: Snapshots) -> bool:
    """An object that was released and revived counts as needed by the snapshots and pins in between as well."""
    if found.released is None or is_recent(context, found.released.height):
        return True
    lived = range(found.added_in, found.released.commit_number)
    pin = next(PINS.keys(context.state, head_id, ordinal(lived.start)), None)
    if pin and int.from_bytes(pin[:8]) in lived:
        return True
    anchor = reviews.ANCHORS.get(context.state, head_id)
    if anchor is not None and lived.stop > anchor:
        return True
    # Only the objects of a sealed change are released by the commit that adds them.
    is_sealed = not lived and found.added_in != objects.NEVER_ADDED
    if is_sealed and (oldest := next(reviews.CHANGES.keys(context.state, head_id), None)):
        return found.released.height >= int.from_bytes(oldest[:8])
    numbers = snapshots(head_id)
    return bisect_left(numbers, lived.start) < bisect_left(numbers, lived.stop)
