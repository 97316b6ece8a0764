"""The Storage Manager (0x0A), first part: creating, deleting and paying for volumes."""

from dataclasses import replace

from cbfs.chain.charter import check_charter
from cbfs.chain.forks import shared_prefix
from cbfs.chain.instructions import TopUpVolume
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.prices import epoch_fee
from cbfs.chain.records import AccountSummary, StorageCommitment, Visibility, VolumeStatus
from cbfs.chain.requests import CreateVolume
from cbfs.chain.volume_id import volume_id_of
from cbfs.crypto.volume_key import NO_KEY
from cbfs.database import Table
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import EMPTY_ROOT, Address, VolumeId
from cbfs.text import size_text
from ledger.context import Context
from ledger.rules import accounts

VOLUMES = Table[StorageCommitment]("ras:volume", StorageCommitment)
OWNED = Table[VolumeId]("ras:owner-name", VolumeId)

RECOVERING = Table[bool]("ras:recovering", bool)
"""Keyed by head."""

_MAX_WRAPPED_KEY_SIZE = 256


def find(context: Context, volume_id: VolumeId) -> StorageCommitment | None:
    volume = VOLUMES.get(context.state, volume_id)
    if volume and volume.status is VolumeStatus.DELETED:
        grace_ends = volume.status_since + context.parameters.volume_delete_grace
        if context.height >= grace_ends:
            return replace(volume, status=VolumeStatus.GARBAGE_COLLECTING, status_since=grace_ends)
    return volume


def existing(context: Context, volume_id: VolumeId) -> StorageCommitment:
    if (volume := find(context, volume_id)) is None:
        raise NotFoundError("there is no such volume; `cbfs volume list` shows yours")
    return volume


def owned(context: Context, caller: Address, volume_id: VolumeId) -> StorageCommitment:
    volume = existing(context, volume_id)
    if volume.owner != caller:
        raise AuthError("the volume belongs to another account")
    if volume.volume_name == PAYLOAD_VOLUME:
        raise AuthError(f"volume {PAYLOAD_VOLUME} holds your secrets, and only `cbfs secrets` changes it")
    return volume


def writable(context: Context, caller: Address, volume_id: VolumeId) -> StorageCommitment:
    volume = owned(context, caller, volume_id)
    if volume.status is not VolumeStatus.ACTIVE:
        hint = "; `cbfs volume top-up` pays its rent" * (volume.status is VolumeStatus.GRACE_PERIOD)
        raise AuthError(f"volume {volume.volume_name} takes no writes: its status is {volume.status.name}{hint}")
    if is_recovering(context, volume_id):
        raise AuthError(f"volume {volume.volume_name} is half recovered; run `cbfs recover` again")
    return volume


def named(context: Context, owner: Address, name: str) -> StorageCommitment:
    if (volume := find(context, volume_id_of(owner, name))) is None:
        raise NotFoundError(f"there is no volume named {name}; `cbfs volume create {name}` makes it")
    return volume


def of_account(context: Context, owner: Address) -> tuple[StorageCommitment, ...]:
    volumes = (existing(context, volume_id) for _, volume_id in OWNED.scan(context.state, owner))
    return tuple(volume for volume in volumes if volume.volume_name != PAYLOAD_VOLUME)


def summary(context: Context, owner: Address) -> AccountSummary:
    volumes = of_account(context, owner)
    size = sum(volume.effective_size_bytes for volume in volumes)
    reserved = sum(volume.balance_reserved for volume in volumes)
    return AccountSummary(owner, accounts.member(context, owner), len(volumes), size, reserved)


def is_recovering(context: Context, head_id: VolumeId) -> bool:
    return bool(RECOVERING.get(context.state, head_id))


def has_recovering_head(context: Context, volume_id: VolumeId) -> bool:
    return next(RECOVERING.keys(context.state, shared_prefix(volume_id)), None) is not None


def with_status(context: Context, volume: StorageCommitment, status: VolumeStatus) -> StorageCommitment:
    return replace(volume, status=status, status_since=context.height)


def forget(context: Context, volume: StorageCommitment) -> None:
    VOLUMES.delete(context.state, volume.volume_id)
    RECOVERING.delete(context.state, volume.volume_id)
    OWNED.delete(context.state, volume.owner + volume.volume_id)


def resized(volume: StorageCommitment, size: int, count: int) -> StorageCommitment:
    effective = size * volume.erasure.total // volume.erasure.k
    return replace(volume, raw_size_bytes=size, effective_size_bytes=effective, object_count=count)


def save(context: Context, volume: StorageCommitment) -> StorageCommitment:
    VOLUMES.put(context.state, volume.volume_id, volume)
    return volume


def create(context: Context, owner: Address, request: CreateVolume) -> StorageCommitment:
    parameters, name = context.parameters, request.volume_name
    volume_id = volume_id_of(owner, name)
    if old := find(context, volume_id):
        hint = f"; `cbfs volume undelete {name}` brings it back" if old.status is VolumeStatus.DELETED else ""
        if old.status is VolumeStatus.GARBAGE_COLLECTING:
            hint = "; it is being removed, and its name is free within an hour"
        raise ConflictError(f"a volume named {name} exists already{hint}")
    if len(of_account(context, owner)) >= parameters.max_volumes_per_account:
        raise CapacityError(f"an account may own {parameters.max_volumes_per_account} volumes")
    if (request.key == NO_KEY) != (request.visibility is Visibility.PUBLIC):
        raise InvalidError("a private volume needs a wrapped key, and a public one has none")
    if len(request.key.wrapped_dek) > _MAX_WRAPPED_KEY_SIZE:
        raise InvalidError("the wrapped key is too long")
    if request.quota_bytes > parameters.max_volume_size:
        raise InvalidError(f"a volume's quota is at most {size_text(parameters.max_volume_size)}")
    accounts.burn(context, owner, parameters.volume_creation_fee)
    accounts.debit(context, owner, request.reserve)
    OWNED.put(context.state, owner + volume_id, volume_id)
    volume = StorageCommitment(
        volume_id=volume_id,
        owner=owner,
        volume_name=name,
        visibility=request.visibility,
        created_at=context.height,
        created_at_ms=context.time_ms,
        key=request.key,
        charter_signature=request.charter_signature,
        manifest_root=EMPTY_ROOT,
        commit_number=0,
        raw_size_bytes=0,
        effective_size_bytes=0,
        object_count=0,
        quota_bytes=request.quota_bytes or parameters.max_volume_size,
        erasure=request.erasure,
        last_updated=context.height,
        degraded_shards=0,
        status=VolumeStatus.ACTIVE,
        status_since=context.height,
        balance_reserved=request.reserve,
    )
    check_charter(volume, volume_id)
    return save(context, volume)


def delete(context: Context, caller: Address, volume_id: VolumeId) -> StorageCommitment:
    volume = owned(context, caller, volume_id)
    if volume.status >= VolumeStatus.DELETED:
        raise ConflictError(f"volume {volume.volume_name} is deleted already")
    return save(context, with_status(context, volume, VolumeStatus.DELETED))


def undelete(context: Context, caller: Address, volume_id: VolumeId) -> StorageCommitment:
    volume = owned(context, caller, volume_id)
    if volume.status is VolumeStatus.GARBAGE_COLLECTING:
        raise ConflictError(f"volume {volume.volume_name} was deleted too long ago to be brought back")
    if volume.status is not VolumeStatus.DELETED:
        raise ConflictError(f"volume {volume.volume_name} is not deleted")
    # Otherwise deleting and undeleting could restart an unpaid volume's grace period for ever.
    if volume.balance_reserved < epoch_fee(volume.effective_size_bytes, context.parameters):
        raise CapacityError(f"volume {volume.volume_name} cannot pay its rent; run `cbfs volume top-up` first")
    return save(context, with_status(context, volume, VolumeStatus.ACTIVE))


def top_up(context: Context, sender: Address, request: TopUpVolume) -> None:
    """Any account may pay for any volume."""
    volume = existing(context, request.volume_id)
    if volume.status is VolumeStatus.GARBAGE_COLLECTING:
        raise ConflictError(f"volume {volume.volume_name} is gone, and cannot be topped up")
    accounts.debit(context, sender, request.amount)
    volume = replace(volume, balance_reserved=volume.balance_reserved + request.amount)
    is_paid_up = volume.balance_reserved >= epoch_fee(volume.effective_size_bytes, context.parameters)
    if volume.status is VolumeStatus.GRACE_PERIOD and is_paid_up:
        volume = with_status(context, volume, VolumeStatus.ACTIVE)
    save(context, volume)
