"""The Storage Manager (0x0A), second part: commits, and which objects they keep alive.

A commit may name an object only if no relay can have collected it. An upload must be younger than the
orphan window and a released object younger than the retention window, each by a margin.
"""

from dataclasses import replace

from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.records import (
    CommitRecord,
    Delegate,
    ObjectRecord,
    Release,
    StorageCommitment,
    VolumeState,
    VolumeStatus,
)
from cbfs.chain.requests import CommitManifest
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import CommitId, VolumeId
from cbfs.text import size_text
from ledger.actors import volumes
from ledger.context import Context

COMMITS = Table[CommitRecord]("ras:commit", CommitRecord)
COMMIT_IDS = Table[int]("ras:commit-id", U64)
OBJECTS = Table[ObjectRecord]("ras:object", ObjectRecord)


def _is_safely_within(context: Context, since: int, window: int) -> bool:
    return context.height - since < window - window // 8


def record(context: Context, volume_id: VolumeId, number: int) -> CommitRecord:
    found = COMMITS.get(context.state, volume_id + ordinal(number))
    if found is None:
        raise NotFoundError(f"the volume has no commit {number}")
    return found


def record_by_id(context: Context, volume_id: VolumeId, commit_id: CommitId) -> CommitRecord | None:
    number = COMMIT_IDS.get(context.state, volume_id + commit_id)
    return None if number is None else record(context, volume_id, number)


def state_of(context: Context, volume: StorageCommitment) -> VolumeState:
    latest = record(context, volume.volume_id, volume.commit_number) if volume.commit_number else None
    return VolumeState(volume, latest, context.height, context.parameters.max_volume_size)


def commit(context: Context, caller: Delegate, volume_id: VolumeId, request: CommitManifest) -> VolumeState:
    volume = volumes.owned(context, caller.wallet_address, volume_id)
    if volume.status is not VolumeStatus.ACTIVE:
        raise AuthError(f"volume {volume.volume_name} takes no writes: its status is {volume.status.name}")
    if (request.parent_number, request.parent_root) != (volume.commit_number, volume.manifest_root):
        raise ConflictError(f"the volume has moved on to commit {volume.commit_number}")
    if COMMIT_IDS.get(context.state, volume_id + request.commit_id) is not None:
        raise ConflictError("this commit has been applied already")
    if request.head.pack.object_id not in {added.object_id for added in request.uploaded}:
        raise InvalidError("a commit must add the object that holds its head")
    number = volume.commit_number + 1
    gained = _add_objects(context, volume_id, number, request) - _release_objects(context, volume_id, number, request)
    size = volume.raw_size_bytes + gained
    count = volume.object_count + len(request.uploaded) + len(request.revived) - len(request.released)
    _check_limits(context, volume, size, count)

    entry = CommitRecord(
        number,
        request.root,
        request.commit_id,
        context.height,
        context.time_ms,
        caller.cbfs_public_key,
        WHOLE_VOLUME,
        request.head,
    )
    COMMITS.put(context.state, volume_id + ordinal(number), entry)
    COMMIT_IDS.put(context.state, volume_id + request.commit_id, number)
    updated = replace(
        volume,
        manifest_root=request.root,
        commit_number=number,
        raw_size_bytes=size,
        effective_size_bytes=size * volume.erasure.total // volume.erasure.k,
        object_count=count,
        last_updated=context.height,
    )
    return state_of(context, volumes.save(context, updated))


def _add_objects(context: Context, volume_id: VolumeId, number: int, request: CommitManifest) -> int:
    if not _is_safely_within(context, request.uploaded_since, context.parameters.orphan_shard_ttl):
        raise IntegrityError("the commit's objects were uploaded too long ago to be trusted; send them again")
    size = 0
    for added in request.uploaded:
        if OBJECTS.get(context.state, volume_id + added.object_id):
            raise InvalidError(f"object {added.object_id} is not new")
        new = ObjectRecord(added.object_id, added.ciphertext_size, added.proof_root, number, None)
        OBJECTS.put(context.state, volume_id + added.object_id, new)
        size += added.ciphertext_size
    for object_id in request.revived:
        old = OBJECTS.get(context.state, volume_id + object_id)
        if old is None or old.released is None:
            raise InvalidError(f"object {object_id} is not a released one")
        if not is_retained(context, volume_id, old):
            raise IntegrityError(f"object {object_id} was released too long ago, and may have been collected")
        OBJECTS.put(context.state, volume_id + object_id, replace(old, released=None))
        size += old.ciphertext_size
    return size


def is_retained(context: Context, volume_id: VolumeId, found: ObjectRecord) -> bool:
    window = context.parameters.released_object_retention
    return found.released is None or _is_safely_within(context, found.released.height, window)


def _release_objects(context: Context, volume_id: VolumeId, number: int, request: CommitManifest) -> int:
    size = 0
    for object_id in request.released:
        old = OBJECTS.get(context.state, volume_id + object_id)
        if old is None or old.released:
            raise InvalidError(f"object {object_id} is not a live one")
        OBJECTS.put(context.state, volume_id + object_id, replace(old, released=Release(number, context.height)))
        size += old.ciphertext_size
    return size


def _check_limits(context: Context, volume: StorageCommitment, size: int, count: int) -> None:
    """A commit that does not grow the volume always passes, so that a full one can be emptied."""
    parameters = context.parameters
    if size > max(parameters.max_volume_size, volume.raw_size_bytes):
        raise CapacityError(f"volume {volume.volume_name} would pass {size_text(parameters.max_volume_size)}")
    if count > max(parameters.max_objects_per_volume, volume.object_count):
        raise CapacityError(f"volume {volume.volume_name} would pass {parameters.max_objects_per_volume} objects")
