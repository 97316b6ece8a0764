"""Recovers a volume from its owner's signed root pointer, on a ledger that is new or restored from an old backup."""

from dataclasses import replace

from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.records import CommitRecord, Release, StorageCommitment, VolumeState, VolumeStatus
from cbfs.chain.requests import CreateVolume, RecoveredObjects
from cbfs.chain.volume_id import volume_id_of
from cbfs.database import ordinal
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, InvalidError
from cbfs.ids import Address, VolumeId
from cbfs.relays.pointer import SignedPointer
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import commits, forks, heads, quotas, reviews, stored_objects, tombstones, volumes
from ledger.rules.custody.collection import ENDED
from ledger.rules.heads import Head
from ledger.rules.objects import NEVER_ADDED, OBJECTS, ObjectChanges

_MAX_PREFIX_LENGTH = 4096


def check_claim(context: Context, caller: Address, lost: StorageCommitment, *records: CommitRecord) -> None:
    # A signature shows only who wrote the pointer, and they could have put any volume's id in it.
    if lost.owner != caller or lost.volume_id != volume_id_of(caller, lost.volume_name):
        raise AuthError("the volume belongs to another account")
    if lost.volume_name == PAYLOAD_VOLUME or not all(0 < commit.number < 2**63 for commit in records):
        raise InvalidError("the pointer is not to a commit that a ledger could have taken")
    for commit in records:
        stored_objects.check_description(context, commit.head.pack)
        if len(commit.path_prefix) > _MAX_PREFIX_LENGTH and context.refuses_from(rule_versions.BOUNDED):
            raise InvalidError(f"a commit's prefix is at most {_MAX_PREFIX_LENGTH} characters")
    if ENDED.get(context.state, lost.volume_id + ordinal(lost.created_at_ms)):
        raise ConflictError(f"volume {lost.volume_name} was deleted")


def _is_used(context: Context, volume: StorageCommitment) -> bool:
    had_fork_commits = tombstones.last_commit_time(context, volume.volume_id, volume.created_at_ms) is not None
    return bool(volume.commit_number or had_fork_commits or forks.of_volume(context, volume.volume_id))


def find_or_recreate(context: Context, lost: StorageCommitment) -> StorageCommitment:
    """An empty volume of the same name, such as a first set-up makes, is replaced."""
    known, reserve = volumes.find(context, lost.volume_id), 0
    if known and (known.created_at_ms, known.key) == (lost.created_at_ms, lost.key):
        if known.status >= VolumeStatus.DELETED:
            raise ConflictError(f"the ledger has volume {known.volume_name}, and is not behind the relays")
        return known
    if known and _is_used(context, known):
        # Not a conflict, which `cbfs recover` takes to mean that nothing is missing.
        raise IntegrityError(
            f"a new volume named {known.volume_name} has forks or commits of its own; to get the old one back, start "
            "again from a new ledger and do not run `cbfs relay accept-ledger` before that"
        )
    if known:
        volumes.forget(context, known)
        reserve = known.balance_reserved
    quota = min(lost.quota_bytes, context.parameters.max_volume_size)
    request = CreateVolume(lost.volume_name, lost.visibility, lost.erasure, lost.key, lost.charter_signature, quota, 0)
    created = volumes.create(context, lost.owner, request)
    return volumes.save(context, replace(created, created_at_ms=lost.created_at_ms, balance_reserved=reserve))


def is_behind(context: Context, head: Head, number: int) -> bool:
    return head.number < number or (head.number == number and volumes.is_recovering(context, head.head_id))


def release_all(context: Context, head: Head) -> Head:
    """The objects keep their place in the head's history, so its snapshots and its forks' pins still hold them."""
    changes, release = ObjectChanges(context, head), Release(head.number + 1, context.height)
    for _, record in list(OBJECTS.scan(context.state, head.head_id)):
        if record.released is None:
            changes.put(replace(record, released=release))
    return changes.resized()


def advance(context: Context, head: Head, commit: CommitRecord) -> Head:
    """Starts a recovery. Objects count as released until a page lists them, and none is collected before the last."""
    head = release_all(context, head)
    commits.append(context, head.head_id, replace(commit, height=context.height))
    reviews.close(context, head.head_id)
    volumes.RECOVERING.put(context.state, head.head_id, True)
    volume = replace(head.volume, commit_number=commit.number, manifest_root=commit.root, last_updated=context.height)
    return heads.save(context, replace(head, volume=volume))


def begin(context: Context, caller: Address, signed: SignedPointer) -> VolumeState:
    signed.verify()
    lost, commit = signed.pointer.volume, signed.pointer.commit
    check_claim(context, caller, lost, commit)
    head = Head.of(find_or_recreate(context, lost))
    if not is_behind(context, head, commit.number):
        raise ConflictError(f"the ledger has volume {lost.volume_name}, and is not behind the relays")
    return commits.state_of(context, advance(context, head, commit))


def being_recovered(context: Context, caller: Address, head_id: VolumeId) -> Head:
    head = heads.owned(context, caller, head_id)
    if not volumes.is_recovering(context, head_id):
        raise ConflictError("the volume is not being recovered")
    return head


def add_objects(context: Context, caller: Address, head_id: VolumeId, page: RecoveredObjects) -> VolumeState:
    head = being_recovered(context, caller, head_id)
    changes = ObjectChanges(context, head)
    for added in page.objects:
        if (old := changes.row(added.object_id)) is None or old.released:
            changes.adopt(added, old.added_in if old and old.added_in != NEVER_ADDED else head.number, None)
    if changes.size > context.parameters.max_volume_size or changes.count > context.parameters.max_objects_per_volume:
        raise CapacityError(f"volume {head.volume.volume_name} is larger than this ledger's genesis allows")
    head = heads.save(context, changes.resized())
    if page.is_last:
        volumes.RECOVERING.delete(context.state, head_id)
        quotas.exempt_recovered_bytes(context, head.volume)
    return commits.state_of(context, head)
