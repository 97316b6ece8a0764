"""What the ledger vouches is still stored. A commit may name nothing else, and a relay may collect nothing here."""

from cbfs.chain.records import ObjectRecord, SnapshotRecord
from cbfs.database import Table
from cbfs.ids import VolumeId
from ledger.context import Context

SNAPSHOTS = Table[SnapshotRecord]("ras:snapshot", SnapshotRecord)


def is_recent(context: Context, released_at: int) -> bool:
    return context.height - released_at < context.parameters.released_object_retention


def is_fresh_upload(context: Context, uploaded_since: int) -> bool:
    return context.height - uploaded_since < context.parameters.orphan_shard_ttl


def is_retained(context: Context, volume_id: VolumeId, found: ObjectRecord) -> bool:
    """An object that was released and revived counts as needed by the snapshots in between as well."""
    if found.released is None or is_recent(context, found.released.height):
        return True
    lived = range(found.added_in, found.released.commit_number)
    return any(snapshot.commit_number in lived for _, snapshot in SNAPSHOTS.scan(context.state, volume_id))
