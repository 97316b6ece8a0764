"""The bodies of `/ras/*` requests."""

from cbfs.chain.records import Delegate, HeadLocation, Visibility
from cbfs.codec import U64
from cbfs.crypto.volume_key import WrappedKey
from cbfs.ids import CommitId, Digest, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import Erasure


@immutable
class CreateVolume:
    """A quota of 0 asks for the largest that the ledger allows."""

    volume_name: str
    visibility: Visibility
    erasure: Erasure
    key: WrappedKey
    charter_signature: bytes
    quota_bytes: U64
    reserve: U64


@immutable
class AddedObject:
    object_id: ObjectId
    ciphertext_size: U64
    proof_root: Digest


@immutable
class CommitManifest:
    """`uploaded` were all sent at or after the height `uploaded_since`. `revived` were released earlier."""

    commit_id: CommitId
    parent_number: U64
    parent_root: Digest
    root: Digest
    head: HeadLocation
    uploaded_since: U64
    uploaded: tuple[AddedObject, ...]
    revived: tuple[ObjectId, ...]
    released: tuple[ObjectId, ...]


@immutable
class CreateSnapshot:
    name: str
    commit_number: U64


@immutable
class AuthorityQuery:
    volumes: tuple[VolumeId, ...]
    delegates: tuple[Delegate, ...]


@immutable
class RecoveredObjects:
    """The volume takes commits again after the page that `is_last`."""

    objects: tuple[AddedObject, ...]
    is_last: bool
