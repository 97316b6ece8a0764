"""Decides whether an object is garbage. Deletion needs positive evidence from the ledger; in any doubt it is kept."""

from cbfs.chain.custody import GcStatus, Survey
from relay.records import Holding

_SKEW_BLOCKS = 2


def may_delete(survey: Survey, status: GcStatus, holding: Holding, orphan_ttl: int) -> bool:
    if survey.may_lack_commits or status in (GcStatus.LIVE, GcStatus.RETAINED):
        return False
    if holding.committed_in is not None:
        # An object that was once committed and is now unknown has been forgotten by the ledger, not released.
        is_expired = status is GcStatus.EXPIRED and holding.committed_in == survey.incarnation
        return is_expired or holding.committed_in in survey.ended_incarnations
    if status is GcStatus.EXPIRED:
        return True
    # An orphan waits even if its volume ended: it may be of a later one of that name, unknown to a restored ledger.
    # A commit may list an upload for `orphan_ttl` from a height that its writer saw, no later than `first_seen`.
    # The margin covers a height that was seen but never logged, because the ledger crashed.
    return survey.logged_height >= holding.first_seen + orphan_ttl + orphan_ttl // 8 + _SKEW_BLOCKS
