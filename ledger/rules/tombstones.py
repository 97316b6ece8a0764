"""What the ledger remembers of deleted forks, so that a relay can tell them from forks that the ledger has lost."""

from typing import NamedTuple

from cbfs.chain.custody import ForkMark
from cbfs.chain.records import CommitRecord, StorageCommitment
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.ids import VolumeId
from ledger.context import Context

MAX_TOMBSTONES = 4096
"""For each volume. A head that never had a commit has no pointer, and so needs none."""


class Tombstone(NamedTuple):
    """A head's last commit."""

    time_ms: U64
    commit_number: U64


TOMBSTONES = Table[Tombstone]("ras:fork-tombstone", Tombstone)
"""Keyed by volume and head."""

PRUNED_UNTIL = Table[int]("ras:fork-tombstones-pruned", U64)
"""The time of the newest tombstone that made room for another. It stands for all those up to then."""

_LAST_COMMIT_TIMES = Table[int]("ras:last-fork-commit", U64)
"""The time of the last commit to any fork, keyed by volume and incarnation. It stands for them all once that ends."""


def last_commit_time(context: Context, volume_id: VolumeId, incarnation: int) -> int | None:
    return _LAST_COMMIT_TIMES.get(context.state, volume_id + ordinal(incarnation))


def note_commit(context: Context, volume: StorageCommitment, time_ms: int) -> None:
    latest = max(time_ms, last_commit_time(context, volume.volume_id, volume.created_at_ms) or 0)
    _LAST_COMMIT_TIMES.put(context.state, volume.volume_id + ordinal(volume.created_at_ms), latest)


def add(context: Context, volume_id: VolumeId, head_id: VolumeId, last: CommitRecord) -> None:
    state = context.state
    TOMBSTONES.put(state, volume_id + head_id, Tombstone(last.time_ms, last.number))
    if sum(1 for _ in TOMBSTONES.keys(state, volume_id)) > MAX_TOMBSTONES:
        oldest, key = min((tombstone, key) for key, tombstone in TOMBSTONES.scan(state, volume_id))
        TOMBSTONES.delete(state, volume_id + key)
        PRUNED_UNTIL.put(state, volume_id, max(oldest.time_ms, PRUNED_UNTIL.get(state, volume_id) or 0))


def was_deleted(context: Context, volume_id: VolumeId, mark: ForkMark) -> bool:
    """For a head that does not exist. A restored ledger may delete one that was written to after the backup."""
    if tombstone := TOMBSTONES.get(context.state, volume_id + mark.head_id):
        return mark.commit_number <= tombstone.commit_number
    pruned_until = PRUNED_UNTIL.get(context.state, volume_id)
    return pruned_until is not None and mark.time_ms <= pruned_until


def was_abandoned(context: Context, volume_id: VolumeId, mark: ForkMark) -> bool:
    """For a merge base that a recovery put back to the origin, and which has used its numbers again since."""
    tombstone = TOMBSTONES.get(context.state, volume_id + mark.head_id)
    return tombstone is not None and mark.time_ms <= tombstone.time_ms
