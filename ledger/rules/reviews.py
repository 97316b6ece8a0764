"""The tables of runner commits that the volume's owner has not yet approved, and of sealed changes."""

from cbfs.chain.attachments import Review, RunnerCommit, SealedChange
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.ids import CommitId, JobId, VolumeId
from ledger.context import Context
from ledger.rules import events

REVIEWS = Table[Review]("ras:review", Review)
ANCHORS = Table[int]("ras:review-anchor", U64)
"""The commit from which all those in `RUNNER_COMMITS` descend. Whatever was live in it or since is kept."""

RUNNER_COMMITS = Table[RunnerCommit]("ras:runner-commit", RunnerCommit)
LEFT_OUT = Table[JobId]("ras:left-out", JobId)
CHANGES = Table[SealedChange]("ras:sealed-change", SealedChange)
"""Keyed by head, height, order of arrival and commit id."""

TABLES = (REVIEWS, ANCHORS, RUNNER_COMMITS, LEFT_OUT, CHANGES)


def waiting_changes(context: Context, head_id: VolumeId) -> dict[CommitId, bytes]:
    """Returns the table key of each sealed change that is not yet merged, oldest first."""
    return {CommitId(key[-CommitId.SIZE :]): head_id + key for key in CHANGES.keys(context.state, head_id)}


def change_key(context: Context, head_id: VolumeId, commit_id: CommitId) -> bytes:
    serial = events.emit(context, "ras.change.sealed", head_id + commit_id)
    return head_id + ordinal(context.height) + ordinal(serial) + commit_id


def close(context: Context, head_id: VolumeId) -> None:
    """Ends the review, which accepts the volume's last commit."""
    if REVIEWS.get(context.state, head_id):
        for table in (REVIEWS, ANCHORS, RUNNER_COMMITS):
            table.clear(context.state, head_id)
