"""Which of a volume's commits have not expired: all for which `snapshots.check_kept` passes, in one answer."""

from bisect import bisect_left

from cbfs.chain.records import KeptCommits, StorageCommitment
from cbfs.database import ordinal
from ledger.context import Context
from ledger.rules import commits, retention, reviews, snapshots


def of_volume(context: Context, volume: StorageCommitment) -> KeptCommits:
    volume_id, state = volume.volume_id, context.state

    def was_replaced_recently(number: int) -> bool:
        # A recovered volume lacks the records of its older commits.
        successor = commits.COMMITS.get(state, volume_id + ordinal(number + 1))
        return successor is not None and retention.is_recent(context, successor.height)

    anchor = reviews.ANCHORS.get(state, volume_id)
    since = bisect_left(range(volume.commit_number if anchor is None else anchor), True, key=was_replaced_recently)
    named = {snapshot.commit_number for snapshot in snapshots.of_volume(context, volume_id)}
    before_jobs = {int.from_bytes(key[:8]) for key in retention.JOB_ROOTS.keys(state, volume_id)}
    return KeptCommits(since, tuple(sorted(number for number in named | before_jobs if number < since)))
