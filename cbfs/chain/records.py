"""What the ledger stores and answers with."""

import enum

from cbfs.auth.delegation import Network
from cbfs.codec import U8, U16, U32, U64, U128, FixedBytes
from cbfs.crypto.volume_key import WrappedKey
from cbfs.ids import Address, CommitId, Digest, NodeId, ObjectId, PublicKey, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.transport.endpoint import Endpoint


@immutable
class LedgerInfo:
    network: Network
    genesis_hash: Digest
    height: U64
    parameters: str
    """The genesis parameters, as JSON."""


@immutable
class Event:
    """`subject` is the bincode of the ids that the topic is about."""

    number: U64
    height: U64
    topic: str
    subject: bytes


@immutable
class Account:
    balance: U128 = 0
    nonce: U64 = 0


@immutable
class AccountSummary:
    address: Address
    account: Account
    volumes: U32
    effective_bytes: U64
    balance_reserved: U128


class Visibility(enum.IntEnum):
    PRIVATE = 0
    PUBLIC = 1


class VolumeStatus(enum.IntEnum):
    ACTIVE = 0
    GRACE_PERIOD = 1
    DELETED = 2
    GARBAGE_COLLECTING = 3


@immutable
class StorageCommitment:
    """A volume. `raw_size_bytes` counts its live objects whole; `quota_bytes` bounds its files' bytes."""

    volume_id: VolumeId
    owner: Address
    volume_name: str
    visibility: Visibility
    created_at: U64
    created_at_ms: U64
    key: WrappedKey
    charter_signature: bytes
    manifest_root: Digest
    commit_number: U64
    raw_size_bytes: U64
    effective_size_bytes: U64
    object_count: U64
    quota_bytes: U64
    erasure: Erasure
    last_updated: U64
    degraded_shards: U16
    status: VolumeStatus
    status_since: U64
    balance_reserved: U128


@immutable
class HeadLocation:
    """A commit's head record fills `pack` from `position` to its end."""

    pack: StoredObject
    position: U32


@immutable
class CommitRecord:
    number: U64
    root: Digest
    commit_id: CommitId
    height: U64
    time_ms: U64
    author: PublicKey
    path_prefix: str
    head: HeadLocation


@immutable
class VolumeState:
    volume: StorageCommitment
    latest: CommitRecord | None
    height: U64
    max_size_bytes: U64


@immutable
class Release:
    commit_number: U64
    height: U64


@immutable
class ObjectRecord:
    """An object that some commit has named. It is live unless `released` is set."""

    object_id: ObjectId
    ciphertext_size: U64
    proof_root: Digest
    added_in: U64
    released: Release | None


@immutable
class ObjectRetention:
    """While an object is `retained`, no relay may collect it and a commit may name it."""

    record: ObjectRecord
    retained: bool


@immutable
class SnapshotRecord:
    name: str
    commit_number: U64
    root: Digest
    time_ms: U64


@immutable
class KeptCommits:
    """The commits that have not expired: the empty one, all from `since` on, and those in `older`."""

    since: U64
    older: tuple[U64, ...]

    def __contains__(self, number: int) -> bool:
        return number == 0 or number >= self.since or number in self.older


class Region(FixedBytes):
    SIZE = 4


class RelayStatus(enum.IntEnum):
    ACTIVE = 0
    DRAINING = 1
    DISABLED = 2


@immutable
class RelayProfile:
    node_id: NodeId
    operator: Address
    identity_key: PublicKey
    endpoint: Endpoint
    stake_amount: U128
    capacity_bytes: U64
    used_bytes: U64
    last_heartbeat: U64
    shards_held: U32
    shards_lost: U32
    region_hint: Region
    status: RelayStatus


@immutable
class ListedRelay:
    profile: RelayProfile
    health: U8
    assignable: bool


@immutable
class Delegate:
    wallet_address: Address
    cbfs_public_key: PublicKey


@immutable
class AuthorityView:
    """The answer to an `AuthorityQuery`: the volumes that exist, and the delegates that are revoked."""

    volumes: tuple[StorageCommitment, ...]
    revoked: tuple[Delegate, ...]
