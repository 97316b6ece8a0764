"""Deletes old rows that normal use would otherwise pile up. Each table is swept daily, a batch in each tick."""

from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

from cbfs.chain.jobs.records import Assignment
from cbfs.chain.secrets.releases import Challenge
from cbfs.codec import U64
from cbfs.database import Table
from cbfs.ids import Digest
from ledger import timers
from ledger.context import Context
from ledger.rules import delegations
from ledger.rules.jobs import records
from ledger.rules.secrets import keys, liveness, receipts
from ledger.timers import Timer

_DAY = 86_400
RETENTION = 90 * _DAY
RETIRED_MARK_RETENTION = 365 * _DAY
"""A proxy that comes back within this time still learns that it should erase an old share."""

_ROWS_IN_ONE_TICK = 2000
_FIRST_SWEPT_AT = Table[int]("first-swept-at", U64)
"""The height at which a sweep first saw a row, for rows that record no height of their own."""


def _is_past(context: Context, height: int) -> bool:
    """A genesis may give receipts and challenges longer than `RETENTION` to come in, and they need these rows."""
    parameters = context.parameters
    return context.height > height + max(RETENTION, parameters.request_freshness, parameters.liveness_challenge_max_age)


def _has_aged(context: Context, name: bytes, blocks: int) -> bool:
    if (since := _FIRST_SWEPT_AT.get(context.state, name)) is None:
        _FIRST_SWEPT_AT.put(context.state, name, context.height)
    elif context.height > since + blocks:
        _FIRST_SWEPT_AT.delete(context.state, name)
        return True
    return False


def _expire_release(context: Context, _: bytes, release_id: Digest) -> bool:
    release = receipts.RELEASES.get(context.state, release_id)
    if release and not _is_past(context, release.receipts[0].recorded_at):
        return False
    receipts.RELEASES.delete(context.state, release_id)
    return True


def _expire_assignment(context: Context, job_id: bytes, assignment: Assignment) -> bool:
    """Only for a job with no record. Other assignments are deleted with their job's record."""
    return _is_past(context, assignment.until) and records.JOBS.get(context.state, job_id) is None


def _expire_challenge(context: Context, _: bytes, challenge: Challenge) -> bool:
    return _is_past(context, challenge.deadline)


def _expire_retired_mark(context: Context, ceremony_id: bytes, _: bool) -> bool:
    return _has_aged(context, b"spent:" + ceremony_id, RETIRED_MARK_RETENTION)


def _expire_revocation(context: Context, key: bytes, revoked_at_ms: int) -> bool:
    """The key's delegations have long expired. The height must agree, in case the wall clock has jumped ahead."""
    return context.time_ms > revoked_at_ms + 1000 * RETENTION and _has_aged(context, b"revocation:" + key, RETENTION)


class _Sweep(NamedTuple):
    table: Table[Any]
    expire: Callable[[Context, bytes, Any], bool]
    """Returns whether to delete the row, having first deleted whatever else belongs to it."""


# A pending timer names a sweep by its place here, so new ones go at the end.
_SWEEPS = (
    _Sweep(receipts.OF_ACCOUNT, _expire_release),
    _Sweep(records.ASSIGNMENTS, _expire_assignment),
    _Sweep(liveness.SETTLED, _expire_challenge),
    _Sweep(keys.SPENT, _expire_retired_mark),
    _Sweep(delegations.REVOCATIONS, _expire_revocation),
)


def start(context: Context) -> None:
    timers.schedule(context, timers.next_multiple(context, _DAY), Timer.PRUNE, b"\0")


def prune(context: Context, subject: bytes) -> None:
    """`subject` is the number of the sweep to go on with, and the key to go on from."""
    left, resume_at = _ROWS_IN_ONE_TICK, subject[1:]
    for number, (table, expire) in enumerate(_SWEEPS[subject[0] :], subject[0]):
        for key, value in list(islice(table.scan(context.state, start=resume_at), left + 1)):
            if not left:
                timers.schedule(context, context.height + 1, Timer.PRUNE, bytes([number]) + key)
                return
            left -= 1
            if expire(context, key, value):
                table.delete(context.state, key)
        resume_at = b""
    start(context)
