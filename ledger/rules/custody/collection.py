"""Garbage collection: tells relays which objects they may delete, and purges the rows of deleted volumes."""

from dataclasses import replace
from functools import cache, partial

from cbfs.chain.custody import (
    MAX_FORK_POINTERS,
    MAX_SURVEYED,
    ForkMark,
    ForkSurvey,
    ForkSurveyQuery,
    GcStatus,
    MarkStatus,
    PointerMark,
    Survey,
    SurveyedObject,
    SurveyQuery,
)
from cbfs.chain.forks import base_id_of
from cbfs.chain.records import StorageCommitment, VolumeStatus
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.errors import InvalidError
from cbfs.ids import EMPTY_ROOT, ObjectId, VolumeId
from ledger import timers
from ledger.context import Context
from ledger.position import position
from ledger.rules import accounts, commits, forks, heads, objects, quotas, retention, tombstones, volumes
from ledger.rules.custody import claims
from ledger.rules.relay_registry import RELAYS
from ledger.timers import Timer

ENDED = Table[bool]("ras:ended", bool)
"""Purged volumes, keyed by id and incarnation. Relays delete a whole volume's shards only once it has ended."""

_LAST_COMMITS = Table[int]("ras:ended-at", U64)
_ROWS_IN_ONE_TICK = 20_000


def _is_in_history(context: Context, volume: StorageCommitment | None, mark: PointerMark) -> bool:
    if volume is None or mark.incarnation != volume.created_at_ms or mark.commit_number > volume.commit_number:
        return False
    record = commits.COMMITS.get(context.state, volume.volume_id + ordinal(mark.commit_number))
    return record is None or record.root == mark.root


def _has_ended(mark: PointerMark, last_commits: dict[int, int | None]) -> bool:
    """Whether the pointer is of an ended volume. A restored ledger may end one that was written to after the backup."""
    last = last_commits.get(mark.incarnation, -1)
    return last is None or mark.commit_number <= last


def survey(context: Context, query: SurveyQuery) -> Survey:
    if len(query.objects) > MAX_SURVEYED:
        raise InvalidError(f"a survey is of at most {MAX_SURVEYED} objects")
    logged = replace(context, height=position(context.state).height)
    volume_id, volume = query.volume_id, volumes.find(logged, query.volume_id)
    ended = {
        int.from_bytes(key): _LAST_COMMITS.get(context.state, volume_id + key)
        for key in ENDED.keys(context.state, volume_id)
    }
    if volume and volume.status is VolumeStatus.GARBAGE_COLLECTING:
        ended, volume = ended | {volume.created_at_ms: volume.commit_number}, None
    may_lack_commits = (
        (volume is None and not ended)
        or volumes.has_recovering_head(context, volume_id)
        or not all(_has_ended(mark, ended) or _is_in_history(context, volume, mark) for mark in query.pointers)
    )

    snapshots = cache(partial(retention.snapshot_commits, context))

    def surveyed(object_id: ObjectId) -> SurveyedObject:
        claimed = claims.CLAIMS.get(context.state, query.node_id + volume_id + object_id)
        if (record := objects.OBJECTS.get(context.state, volume_id + object_id) if volume else None) is None:
            return SurveyedObject(GcStatus.UNKNOWN, EMPTY_ROOT, claimed if volume else None)
        kept = GcStatus.RETAINED if retention.is_retained(logged, volume_id, record, snapshots) else GcStatus.EXPIRED
        status = GcStatus.LIVE if objects.is_live(context, volume_id, record) else kept
        return SurveyedObject(status, record.proof_root, claimed, record.ciphertext_size)

    incarnation, answers = volume.created_at_ms if volume else None, tuple(map(surveyed, query.objects))
    return Survey(context.height, logged.height, incarnation, tuple(ended), may_lack_commits, answers)


def _status_of(context: Context, volume_id: VolumeId, found: Survey, mark: ForkMark) -> MarkStatus:
    branch = heads.BRANCHES.get(context.state, mark.head_id)
    if mark.incarnation in found.ended_incarnations:
        last = tombstones.last_commit_time(context, volume_id, mark.incarnation)
        is_obsolete = last is not None and mark.time_ms <= last
    elif mark.incarnation != found.incarnation:
        is_obsolete = False
    elif branch is None:
        is_obsolete = tombstones.was_deleted(context, volume_id, mark)
    else:
        record = commits.COMMITS.get(context.state, mark.head_id + ordinal(mark.commit_number))
        if mark.commit_number <= branch.commit_number and (record is None or record.root == mark.root):
            return MarkStatus.HALF_RECOVERED if volumes.is_recovering(context, mark.head_id) else MarkStatus.KNOWN
        is_obsolete = tombstones.was_abandoned(context, volume_id, mark)
    return MarkStatus.OBSOLETE if is_obsolete else MarkStatus.MISSING


def survey_with_forks(context: Context, request: ForkSurveyQuery) -> ForkSurvey:
    if len(request.marks) > MAX_FORK_POINTERS:
        raise InvalidError(f"a survey is of at most {MAX_FORK_POINTERS} pointers of forks")
    found = survey(context, request.query)
    statuses = tuple(_status_of(context, request.query.volume_id, found, mark) for mark in request.marks)
    may_lack_commits = found.may_lack_commits or MarkStatus.MISSING in statuses
    return ForkSurvey(replace(found, may_lack_commits=may_lack_commits), statuses)


def purge(context: Context, subject: bytes) -> None:
    """Deletes a volume's rows, a batch in each tick, and then frees its name and refunds its reserve."""
    volume = volumes.find(context, VolumeId(subject))
    if volume is None or volume.status is not VolumeStatus.GARBAGE_COLLECTING:
        return
    left = _ROWS_IN_ONE_TICK
    forked = [record.fork_id for record in forks.of_volume(context, volume.volume_id)]
    branches = [*forked, *map(base_id_of, forked)]
    for head_id in (subject, *branches):
        for table in forks.HEAD_TABLES:
            left -= table.clear(context.state, head_id, left)
    for index in (objects.HOLDERS, quotas.EXEMPT_BYTES, tombstones.TOMBSTONES, tombstones.PRUNED_UNTIL):
        left -= index.clear(context.state, subject, left)
    for _, profile in list(RELAYS.scan(context.state)):
        left -= claims.drop_some_of_volume(context, profile.node_id, volume.volume_id, left)
    if not left:
        timers.schedule(context, context.height + 1, Timer.PURGE, subject)
        return
    for head_id in branches:
        forks.remove_head(context, head_id)
    forks.FORKS.clear(context.state, subject)
    ENDED.put(context.state, subject + ordinal(volume.created_at_ms), True)
    _LAST_COMMITS.put(context.state, subject + ordinal(volume.created_at_ms), volume.commit_number)
    volumes.forget(context, volume)
    accounts.credit(context, volume.owner, volume.balance_reserved)
