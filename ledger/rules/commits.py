"""The Storage Manager (0x0A), second part: commits, and which objects they keep alive."""

import re
from dataclasses import replace
from itertools import takewhile

from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.records import (
    CommitRecord,
    Delegate,
    ObjectRecord,
    ObjectRetention,
    Release,
    StorageCommitment,
    VolumeState,
)
from cbfs.chain.requests import AddedObject, CommitManifest
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.errors import CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import CommitId, ObjectId, VolumeId
from cbfs.text import size_text
from ledger.context import Context
from ledger.rules import quotas, retention, reviews, stored_objects, volumes

_PAGE_SIZE = 32

COMMITS = Table[CommitRecord]("ras:commit", CommitRecord)
COMMIT_IDS = Table[int]("ras:commit-id", U64)
ROOTS = Table[int]("ras:root", U64)
OBJECTS = Table[ObjectRecord]("ras:object", ObjectRecord)


def record(context: Context, volume_id: VolumeId, number: int) -> CommitRecord:
    if (found := COMMITS.get(context.state, volume_id + ordinal(number))) is None:
        raise NotFoundError(f"the volume has no commit {number}")
    return found


def record_by_id(context: Context, volume_id: VolumeId, commit_id: CommitId) -> CommitRecord | None:
    number = COMMIT_IDS.get(context.state, volume_id + commit_id)
    return None if number is None else record(context, volume_id, number)


def record_by_root(context: Context, volume_id: VolumeId, digits: str) -> CommitRecord | None:
    if not re.fullmatch("[0-9a-f]{8,64}", digits):
        raise InvalidError("a root is named by 8 to 64 hexadecimal digits")
    start = digits[: len(digits) // 2 * 2]
    near = ROOTS.scan(context.state, volume_id + bytes.fromhex(start))
    numbers = [number for rest, number in near if (start + rest.hex()).startswith(digits)]
    if len(numbers) > 1:
        raise ConflictError(f"more than one root starts with {digits}; give more digits")
    return record(context, volume_id, numbers[0]) if numbers else None


def page(context: Context, volume_id: VolumeId, newest: int) -> tuple[CommitRecord, ...]:
    """Returns a page of commits, newest first. It stops at a gap, which a recovered volume's history has."""
    found = (COMMITS.get(context.state, volume_id + ordinal(n)) for n in range(newest, max(0, newest - _PAGE_SIZE), -1))
    return tuple(filter(None, takewhile(bool, found)))


def retention_of(context: Context, volume_id: VolumeId, object_id: ObjectId) -> ObjectRetention | None:
    found = OBJECTS.get(context.state, volume_id + object_id)
    return ObjectRetention(found, retention.is_retained(context, volume_id, found)) if found else None


def state_of(context: Context, volume: StorageCommitment) -> VolumeState:
    latest = record(context, volume.volume_id, volume.commit_number) if volume.commit_number else None
    return VolumeState(volume, latest, context.height, quotas.max_bytes(context, volume))


def append(context: Context, volume_id: VolumeId, entry: CommitRecord) -> None:
    COMMITS.put(context.state, volume_id + ordinal(entry.number), entry)
    ROOTS.put(context.state, volume_id + entry.root, entry.number)
    COMMIT_IDS.put(context.state, volume_id + entry.commit_id, entry.number)


def check_parent(volume: StorageCommitment, request: CommitManifest) -> None:
    if (request.parent_number, request.parent_root) != (volume.commit_number, volume.manifest_root):
        raise ConflictError(f"the volume has moved on to commit {volume.commit_number}")


def commit(context: Context, caller: Delegate, volume_id: VolumeId, request: CommitManifest) -> VolumeState:
    """Records a commit by the owner, which also approves the runner commits below it."""
    volume = volumes.writable(context, caller.wallet_address, volume_id)
    check_parent(volume, request)
    state = apply(context, caller, volume, request, WHOLE_VOLUME)
    reviews.close(context, volume_id)
    if folded := reviews.waiting_changes(context, volume_id).get(request.commit_id):
        reviews.CHANGES.delete(context.state, folded)
    return state


def apply(
    context: Context, caller: Delegate, volume: StorageCommitment, request: CommitManifest, prefix: str
) -> VolumeState:
    volume_id = volume.volume_id
    if COMMIT_IDS.get(context.state, volume_id + request.commit_id) is not None:
        raise ConflictError("this commit has been applied already")
    if request.head.pack.object_id not in {added.object_id for added in request.uploaded}:
        raise InvalidError("a commit must add the object that holds its head")
    stored_objects.check_description(context, request.head.pack)
    number = volume.commit_number + 1
    gained = _add_objects(context, volume_id, number, request) - _release_objects(context, volume_id, number, request)
    size = volume.raw_size_bytes + gained
    count = volume.object_count + len(request.uploaded) + len(request.revived) - len(request.released)
    _check_limits(context, volume, size, count)

    author, height, time_ms = caller.cbfs_public_key, context.height, context.time_ms
    entry = CommitRecord(number, request.root, request.commit_id, height, time_ms, author, prefix, request.head)
    append(context, volume_id, entry)
    volume = replace(volume, manifest_root=request.root, commit_number=number, last_updated=height)
    return state_of(context, volumes.save(context, volumes.resized(volume, size, count)))


def add_object(context: Context, volume_id: VolumeId, added: AddedObject, number: int, release: Release | None) -> None:
    if OBJECTS.get(context.state, key := volume_id + added.object_id):
        raise InvalidError(f"object {added.object_id} is not new")
    new = ObjectRecord(added.object_id, added.ciphertext_size, added.proof_root, number, release)
    OBJECTS.put(context.state, key, new)


def _add_objects(context: Context, volume_id: VolumeId, number: int, request: CommitManifest) -> int:
    if not retention.is_fresh_upload(context, request.uploaded_since):
        raise IntegrityError("the commit's objects were uploaded too long ago to be trusted; send them again")
    size = 0
    for added in request.uploaded:
        add_object(context, volume_id, added, number, None)
        size += added.ciphertext_size
    for object_id in request.revived:
        old = OBJECTS.get(context.state, volume_id + object_id)
        if old is None or old.released is None:
            raise InvalidError(f"object {object_id} is not a released one")
        if not retention.is_retained(context, volume_id, old):
            raise IntegrityError(f"object {object_id} was released too long ago, and may have been collected")
        OBJECTS.put(context.state, volume_id + object_id, replace(old, released=None))
        size += old.ciphertext_size
    return size


def _release_objects(context: Context, volume_id: VolumeId, number: int, request: CommitManifest) -> int:
    size = 0
    for object_id in request.released:
        old = OBJECTS.get(context.state, volume_id + object_id)
        if old is None or old.released:
            raise InvalidError(f"object {object_id} is not a live one")
        OBJECTS.put(context.state, volume_id + object_id, replace(old, released=Release(number, context.height)))
        size += old.ciphertext_size
    return size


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
