"""A volume's fixed settings, signed by its owner's wallet.

The ledger is trusted only for ordering. Without the signature it could call a volume public, and be sent plaintext.
"""

from cbfs import tags
from cbfs.chain.records import StorageCommitment, Visibility
from cbfs.chain.volume_id import volume_id_of
from cbfs.codec import encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.volume_key import WrappedKey
from cbfs.crypto.wallet import signer_of
from cbfs.errors import AuthError
from cbfs.ids import Digest, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import Erasure


@immutable
class Charter:
    volume_id: VolumeId
    visibility: Visibility
    erasure: Erasure
    key: WrappedKey

    def signing_hash(self) -> Digest:
        return keccak256(encode(self, prefix=tags.VOLUME_CHARTER))


def check_charter(volume: StorageCommitment, expected_id: VolumeId) -> None:
    charter = Charter(expected_id, volume.visibility, volume.erasure, volume.key)
    is_named = volume.volume_id == expected_id == volume_id_of(volume.owner, volume.volume_name)
    if not is_named or signer_of(charter.signing_hash(), volume.charter_signature) != volume.owner:
        raise AuthError("the volume's record is not what its owner signed")
