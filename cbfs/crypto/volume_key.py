"""A private volume's data key, its wrapping under the owner's wallet, and the keys derived from it."""

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cbfs import tags
from cbfs.codec import Format
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.errors import AuthError
from cbfs.ids import EMPTY_ROOT, Digest, VolumeId
from cbfs.immutable import immutable


class VolumeKey(SecretKey):
    pass


@immutable
class WrappedKey:
    wrapped_dek: bytes
    wrapping_key_hash: Digest


NO_KEY = WrappedKey(b"", EMPTY_ROOT)
PUBLIC_KEY_MATERIAL = VolumeKey(bytes(VolumeKey.SIZE))
"""Stands in for the data key of a public volume wherever another key is derived from it."""

_WRAPPED = Format[bytes](bytes)


def derive(secret: SecretKey, purpose: bytes) -> SecretKey:
    return SecretKey(HKDF(SHA256(), SecretKey.SIZE, salt=None, info=purpose).derive(secret))


def wrap(key: VolumeKey, account_secret: SecretKey, volume_id: VolumeId) -> WrappedKey:
    wrapping_key = derive(account_secret, tags.VOLUME_KEY_WRAPPING + volume_id)
    return WrappedKey(_WRAPPED.dump(Sealer(wrapping_key).seal(key, volume_id)), digest(wrapping_key))


def unwrap(wrapped: WrappedKey, account_secret: SecretKey, volume_id: VolumeId) -> VolumeKey:
    wrapping_key = derive(account_secret, tags.VOLUME_KEY_WRAPPING + volume_id)
    if digest(wrapping_key) != wrapped.wrapping_key_hash:
        raise AuthError("this volume's key is wrapped for another wallet; use the wallet that created it")
    return VolumeKey(Sealer(wrapping_key).open(_WRAPPED.load(wrapped.wrapped_dek), volume_id))
