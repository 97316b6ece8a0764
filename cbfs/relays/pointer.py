"""The signed pointers at a volume's well-known address. With the wallet, they allow recovery from a lost ledger."""

from typing import NamedTuple

from cbfs import tags
from cbfs.auth.delegation import check_signature
from cbfs.auth.envelope import Signature
from cbfs.chain.custody import ForkMark
from cbfs.chain.forks import ForkStart, base_id_of, belongs_to
from cbfs.chain.records import CommitRecord, StorageCommitment
from cbfs.codec import Format, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import is_signed_by
from cbfs.errors import AuthError, InvalidError
from cbfs.ids import ObjectId, VolumeId
from cbfs.immutable import immutable

LISTING_METHOD = "LIST_POINTERS"
"""The method of the signed request that lists an owner's pointers on one relay. Its path is the relay's id."""


def pointer_address(volume_id: VolumeId) -> ObjectId:
    return ObjectId(digest(volume_id + tags.MANIFEST_ADDRESS))


@immutable
class RootPointer:
    volume: StorageCommitment
    commit: CommitRecord

    def signing_bytes(self) -> bytes:
        return encode(self, prefix=tags.ROOT_POINTER)

    @property
    def order(self) -> tuple[int, int]:
        """Later pointers sort higher, also when a name is reused for a new volume."""
        return self.volume.created_at_ms, self.commit.number


def _verify(pointer: "RootPointer | ForkPointer", signature: Signature) -> None:
    """The delegation's expiry is not checked: a pointer outlives the key that signed it."""
    cert = signature.cert
    check_signature(cert)
    signed = is_signed_by(cert.terms.cbfs_public_key, pointer.signing_bytes(), signature.value)
    if not signed or cert.terms.wallet_address != pointer.volume.owner:
        raise AuthError("the root pointer is not signed for the volume's owner")


@immutable
class SignedPointer:
    pointer: RootPointer
    signature: Signature

    def verify(self) -> None:
        _verify(self.pointer, self.signature)


class HeadCommit(NamedTuple):
    head_id: VolumeId
    commit: CommitRecord


@immutable
class ForkPointer:
    """The last commit of a fork, or of its merge base. `lineage` ends with that fork.

    A base's pointer also has the commits of the two sides after the merge. If either were recovered from before it,
    the next merge would skip that side's missing changes, or undo them.
    """

    volume: StorageCommitment
    lineage: tuple[ForkStart, ...]
    head_id: VolumeId
    commit: CommitRecord
    merged: tuple[HeadCommit, ...] = ()

    def signing_bytes(self) -> bytes:
        return encode(self, prefix=tags.FORK_POINTER)

    @property
    def key(self) -> bytes:
        """A relay keeps one pointer for each key, and lists them in its order."""
        return self.volume.volume_id + self.volume.created_at_ms.to_bytes(8) + self.head_id

    @property
    def mark(self) -> ForkMark:
        commit = self.commit
        return ForkMark(self.volume.created_at_ms, self.head_id, commit.number, commit.root, commit.time_ms)


@immutable
class SignedForkPointer:
    pointer: ForkPointer
    signature: Signature

    def verify(self) -> None:
        _verify(self.pointer, self.signature)
        lineage = self.pointer.lineage
        forks = (lineage[-1].fork_id, base_id_of(lineage[-1].fork_id)) if lineage else ()
        if self.pointer.head_id not in forks or not belongs_to(self.pointer.head_id, self.pointer.volume.volume_id):
            raise InvalidError("the pointer is not to a fork of its volume")


POINTER = Format[SignedPointer](SignedPointer)
FORK_POINTER = Format[SignedForkPointer](SignedForkPointer, 2)
"""It is sent to the same address as the volume's. A relay that does not know of forks refuses its version."""


def load_pointer(encoded: bytes) -> SignedPointer | SignedForkPointer:
    return (POINTER if encoded[:1] == b"\1" else FORK_POINTER).load(encoded)
