"""Ed25519, for delegated keys and relay identities."""

import functools

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from cbfs.crypto.keys import SecretKey
from cbfs.ids import PublicKey


@functools.lru_cache(maxsize=64)
def _loaded(secret: bytes) -> Ed25519PrivateKey:
    """Loading a key costs as much as signing with it."""
    return Ed25519PrivateKey.from_private_bytes(secret)


class SigningKey(SecretKey):
    @property
    def public_key(self) -> PublicKey:
        return PublicKey(_loaded(self).public_key().public_bytes_raw())

    def sign(self, message: bytes) -> bytes:
        return _loaded(self).sign(message)


def is_signed_by(key: PublicKey, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True
