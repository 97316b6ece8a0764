"""Recovers a volume from its owner's signed root pointer, on a ledger that is new or restored from an old backup."""

from dataclasses import replace

from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.records import ObjectRecord, Release, StorageCommitment, VolumeState, VolumeStatus
from cbfs.chain.requests import CreateVolume, RecoveredObjects
from cbfs.chain.volume_id import volume_id_of
from cbfs.database import ordinal
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, InvalidError
from cbfs.ids import Address, VolumeId
from cbfs.relays.pointer import SignedPointer
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import commits, quotas, reviews, stored_objects, volumes
from ledger.rules.custody.collection import ENDED
from ledger.rules.heads import Head
from ledger.rules.objects import OBJECTS

_MAX_PREFIX_LENGTH = 4096


def _volume_to_advance(context: Context, lost: StorageCommitment) -> StorageCommitment:
    """Finds or recreates the volume. An empty volume of the same name, such as a first set-up makes, is replaced."""
    known, reserve = volumes.find(context, lost.volume_id), 0
    if known and (known.created_at_ms, known.key) == (lost.created_at_ms, lost.key):
        is_retry = known.commit_number == lost.commit_number and volumes.is_recovering(context, known.volume_id)
        if known.status >= VolumeStatus.DELETED or (known.commit_number >= lost.commit_number and not is_retry):
            raise ConflictError(f"the ledger has volume {known.volume_name}, and is not behind the relays")
        return known
    if known and known.commit_number:
        # Not a conflict, which `cbfs recover` takes to mean that nothing is missing.
        raise IntegrityError(
            f"a new volume named {known.volume_name} has commits of its own; to get the old one back, start again "
            "from a new ledger and do not run `cbfs relay accept-ledger` before that"
        )
    if known:
        volumes.forget(context, known)
        reserve = known.balance_reserved
    quota = min(lost.quota_bytes, context.parameters.max_volume_size)
    request = CreateVolume(lost.volume_name, lost.visibility, lost.erasure, lost.key, lost.charter_signature, quota, 0)
    created = volumes.create(context, lost.owner, request)
    return replace(created, created_at_ms=lost.created_at_ms, balance_reserved=reserve)


def begin(context: Context, caller: Address, signed: SignedPointer) -> VolumeState:
    """Starts a recovery. Objects count as released until a page lists them, and none is collected before the last."""
    signed.verify()
    lost, commit = signed.pointer.volume, signed.pointer.commit
    # The signature shows only who wrote the pointer, and they could have put any volume's id in it.
    if lost.owner != caller or lost.volume_id != volume_id_of(caller, lost.volume_name):
        raise AuthError("the volume belongs to another account")
    if lost.volume_name == PAYLOAD_VOLUME or not 0 < commit.number < 2**63:
        raise InvalidError("the pointer is not to a commit that a ledger could have taken")
    stored_objects.check_description(context, commit.head.pack)
    if len(commit.path_prefix) > _MAX_PREFIX_LENGTH and context.refuses_from(rule_versions.BOUNDED):
        raise InvalidError(f"a commit's prefix is at most {_MAX_PREFIX_LENGTH} characters")
    if ENDED.get(context.state, lost.volume_id + ordinal(lost.created_at_ms)):
        raise ConflictError(f"volume {lost.volume_name} was deleted")
    volume = _volume_to_advance(context, replace(lost, commit_number=commit.number))
    release = Release(volume.commit_number + 1, context.height)
    for key, record in list(OBJECTS.scan(context.state, volume.volume_id)):
        if record.released is None:
            OBJECTS.put(context.state, volume.volume_id + key, replace(record, released=release))
    commits.append(context, volume.volume_id, replace(commit, height=context.height))
    reviews.close(context, volume.volume_id)
    volumes.RECOVERING.put(context.state, volume.volume_id, True)
    volume = replace(volume, commit_number=commit.number, manifest_root=commit.root, last_updated=context.height)
    return commits.state_of(context, Head.of(volumes.save(context, volumes.resized(volume, 0, 0))))


def add_objects(context: Context, caller: Address, volume_id: VolumeId, page: RecoveredObjects) -> VolumeState:
    volume = volumes.owned(context, caller, volume_id)
    if not volumes.is_recovering(context, volume_id):
        raise ConflictError("the volume is not being recovered")
    size, count = volume.raw_size_bytes, volume.object_count
    for added in page.objects:
        old = OBJECTS.get(context.state, volume_id + added.object_id)
        if old is None or old.released:
            added_in = old.added_in if old else volume.commit_number
            record = ObjectRecord(added.object_id, added.ciphertext_size, added.proof_root, added_in, None)
            OBJECTS.put(context.state, volume_id + added.object_id, record)
            size, count = size + added.ciphertext_size, count + 1
    if size > context.parameters.max_volume_size or count > context.parameters.max_objects_per_volume:
        raise CapacityError(f"volume {volume.volume_name} is larger than this ledger's genesis allows")
    volume = volumes.save(context, volumes.resized(volume, size, count))
    if page.is_last:
        volumes.RECOVERING.delete(context.state, volume_id)
        quotas.exempt_recovered_bytes(context, volume)
    return commits.state_of(context, Head.of(volume))
