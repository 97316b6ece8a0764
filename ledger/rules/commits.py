"""The Storage Manager (0x0A), second part: commits, and which objects they keep alive."""

import re
from dataclasses import replace
from itertools import takewhile

from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.records import CommitRecord, Delegate, ObjectRetention, Release, StorageCommitment, VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.errors import CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import CommitId, ObjectId, VolumeId
from cbfs.text import size_text
from ledger.context import Context
from ledger.rules import heads, quotas, retention, reviews, stored_objects, tombstones
from ledger.rules.heads import Head
from ledger.rules.objects import NEVER_ADDED, OBJECTS, ObjectChanges, as_seen_from

_PAGE_SIZE = 32

COMMITS = Table[CommitRecord]("ras:commit", CommitRecord)
COMMIT_IDS = Table[int]("ras:commit-id", U64)
ROOTS = Table[int]("ras:root", U64)


def find(context: Context, head_id: VolumeId, number: int) -> CommitRecord | None:
    """A recovered fork has its own record of its origin, which its parent may lack."""
    for ancestor, last in heads.lineage(context, head_id):
        if number <= last and (found := COMMITS.get(context.state, ancestor + ordinal(number))):
            return found
    return None


def record(context: Context, head_id: VolumeId, number: int) -> CommitRecord:
    if (found := find(context, head_id, number)) is None:
        raise NotFoundError(f"the volume has no commit {number}")
    return found


def record_by_id(context: Context, head_id: VolumeId, commit_id: CommitId) -> CommitRecord | None:
    number = COMMIT_IDS.get(context.state, head_id + commit_id)
    return None if number is None else record(context, head_id, number)


def record_by_root(context: Context, head_id: VolumeId, digits: str) -> CommitRecord | None:
    if not re.fullmatch("[0-9a-f]{8,64}", digits):
        raise InvalidError("a root is named by 8 to 64 hexadecimal digits")
    start, numbers = digits[: len(digits) // 2 * 2], dict[bytes, int]()
    for ancestor, last in heads.lineage(context, head_id):
        for rest, number in ROOTS.scan(context.state, ancestor + bytes.fromhex(start)):
            if number <= last and (start + rest.hex()).startswith(digits):
                numbers.setdefault(rest, number)
    if len(numbers) > 1:
        raise ConflictError(f"more than one root starts with {digits}; give more digits")
    return record(context, head_id, *numbers.values()) if numbers else None


def page(context: Context, head_id: VolumeId, newest: int) -> tuple[CommitRecord, ...]:
    """Returns a page of commits, newest first. It stops at a gap, which a recovered volume's history has."""
    found = (find(context, head_id, number) for number in range(newest, max(0, newest - _PAGE_SIZE), -1))
    return tuple(filter(None, takewhile(bool, found)))


def retention_of(context: Context, head_id: VolumeId, object_id: ObjectId) -> ObjectRetention | None:
    volume_id = heads.volume_id_of(context, head_id)
    if (found := OBJECTS.get(context.state, volume_id + object_id)) is None:
        return None
    return ObjectRetention(as_seen_from(context, head_id, found), retention.is_retained(context, volume_id, found))


def state_of(context: Context, head: Head) -> VolumeState:
    latest = record(context, head.head_id, head.number) if head.number else None
    return VolumeState(head.volume, latest, context.height, quotas.max_bytes(context, head.volume))


def append(context: Context, head_id: VolumeId, entry: CommitRecord) -> None:
    COMMITS.put(context.state, head_id + ordinal(entry.number), entry)
    ROOTS.put(context.state, head_id + entry.root, entry.number)
    COMMIT_IDS.put(context.state, head_id + entry.commit_id, entry.number)


def check_parent(head: Head, request: CommitManifest) -> None:
    if (request.parent_number, request.parent_root) != (head.number, head.volume.manifest_root):
        raise ConflictError(f"the volume has moved on to commit {head.number}")


def commit(context: Context, caller: Delegate, head_id: VolumeId, request: CommitManifest) -> VolumeState:
    """Records a commit by the owner, which also approves the runner commits below it."""
    head = heads.writable(context, caller.wallet_address, head_id)
    check_parent(head, request)
    state = apply(context, caller, head, request, WHOLE_VOLUME)
    reviews.close(context, head_id)
    if folded := reviews.waiting_changes(context, head_id).get(request.commit_id):
        reviews.CHANGES.delete(context.state, folded)
    return state


def apply(context: Context, caller: Delegate, head: Head, request: CommitManifest, prefix: str) -> VolumeState:
    if COMMIT_IDS.get(context.state, head.head_id + request.commit_id) is not None:
        raise ConflictError("this commit has been applied already")
    if request.head.pack.object_id not in {added.object_id for added in request.uploaded}:
        raise InvalidError("a commit must add the object that holds its head")
    stored_objects.check_description(context, request.head.pack)
    if not retention.is_fresh_upload(context, request.uploaded_since):
        raise IntegrityError("the commit's objects were uploaded too long ago to be trusted; send them again")
    number, changes = head.number + 1, ObjectChanges(context, head)
    for added in request.uploaded:
        changes.add(added, number, None)
    # A runner's commit may be rolled back, so each row that it names must really change. In a fork that can leave a
    # wrong row for an inherited object, which the origin keeps anyway, and the owner's commits must get past it.
    is_exact = prefix != WHOLE_VOLUME or not head.branch
    for object_id in request.revived:
        _revive(context, head, changes, object_id, is_exact)
    for object_id in request.released:
        _release(context, head, changes, object_id, is_exact)
    _check_limits(context, head.volume, changes.size, changes.count)

    author, height, time_ms = caller.cbfs_public_key, context.height, context.time_ms
    entry = CommitRecord(number, request.root, request.commit_id, height, time_ms, author, prefix, request.head)
    append(context, head.head_id, entry)
    if head.branch:
        tombstones.note_commit(context, head.volume, time_ms)
    volume = replace(changes.resized().volume, manifest_root=request.root, commit_number=number, last_updated=height)
    return state_of(context, heads.save(context, replace(head, volume=volume)))


def _revive(context: Context, head: Head, changes: ObjectChanges, object_id: ObjectId, is_exact: bool) -> None:
    """A merge takes over another head's objects in this way too."""
    known, old = changes.volume_row(object_id), changes.row(object_id)
    if known is None or (old and old.released is None and is_exact):
        raise InvalidError(f"object {object_id} is not a released one")
    if not retention.is_retained(context, head.volume.volume_id, known):
        raise IntegrityError(f"object {object_id} was released too long ago, and may have been collected")
    added_in = head.number + 1 if old is None or old.added_in == NEVER_ADDED else old.added_in
    changes.put(replace(known, added_in=added_in, released=None))


def _release(context: Context, head: Head, changes: ObjectChanges, object_id: ObjectId, is_exact: bool) -> None:
    old = changes.row(object_id)
    if old and not old.released:
        changes.put(replace(old, released=Release(head.number + 1, context.height)))
    # A fork has no row for what it inherited.
    elif (old and is_exact) or not changes.volume_row(object_id):
        raise InvalidError(f"object {object_id} is not a live one")


def check_size(context: Context, volume: StorageCommitment, size: int) -> None:
    """A commit that does not grow the volume always passes, so that a full one can be emptied."""
    most = quotas.max_bytes(context, volume)
    if size > max(most, volume.raw_size_bytes):
        is_by_quota = most < context.parameters.max_volume_size
        reason = f" of objects, the most that its quota of {size_text(volume.quota_bytes)} allows" * is_by_quota
        raise CapacityError(f"volume {volume.volume_name} would pass {size_text(most)}{reason}")


def _check_limits(context: Context, volume: StorageCommitment, size: int, count: int) -> None:
    parameters = context.parameters
    check_size(context, volume, size)
    if count > max(parameters.max_objects_per_volume, volume.object_count):
        raise CapacityError(f"volume {volume.volume_name} would pass {parameters.max_objects_per_volume} objects")
