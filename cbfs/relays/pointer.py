"""The signed root pointer at a volume's well-known address. With the wallet, it allows recovery from a lost ledger."""

from cbfs import tags
from cbfs.auth.delegation import check_signature
from cbfs.auth.envelope import Signature
from cbfs.chain.records import CommitRecord, StorageCommitment
from cbfs.codec import Format, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import is_signed_by
from cbfs.errors import AuthError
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


@immutable
class SignedPointer:
    pointer: RootPointer
    signature: Signature

    def verify(self) -> None:
        """The delegation's expiry is not checked: a pointer outlives the key that signed it."""
        cert = self.signature.cert
        check_signature(cert)
        signed = is_signed_by(cert.terms.cbfs_public_key, self.pointer.signing_bytes(), self.signature.value)
        if not signed or cert.terms.wallet_address != self.pointer.volume.owner:
            raise AuthError("the root pointer is not signed for the volume's owner")


POINTER = Format[SignedPointer](SignedPointer)
