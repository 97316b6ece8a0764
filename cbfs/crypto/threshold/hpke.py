"""RFC 9180 in base mode, with X25519, HKDF-SHA256 and ChaCha20-Poly1305."""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hpke import AEAD, KDF, KEM, Suite

from cbfs.crypto.keys import SecretKey
from cbfs.crypto.threshold.points import HpkeKey
from cbfs.errors import DecodeError, InvalidError

SUITE = Suite(KEM.X25519, KDF.HKDF_SHA256, AEAD.CHACHA20_POLY1305)


class HpkeSecret(SecretKey):
    @property
    def public_key(self) -> HpkeKey:
        return HpkeKey(X25519PrivateKey.from_private_bytes(self).public_key().public_bytes_raw())

    def open(self, sealed: bytes, info: bytes) -> bytes:
        try:
            return SUITE.decrypt(sealed, X25519PrivateKey.from_private_bytes(self), info)
        except (InvalidTag, ValueError):
            raise DecodeError("the message was not sealed to this key") from None


def check_key(key: HpkeKey) -> None:
    try:
        X25519PrivateKey.from_private_bytes(bytes(HpkeSecret.SIZE)).exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        raise InvalidError("the X25519 key is of low order") from None


def seal(plaintext: bytes, recipient: HpkeKey, info: bytes) -> bytes:
    try:
        return SUITE.encrypt(plaintext, X25519PublicKey.from_public_bytes(recipient), info)
    except ValueError:
        raise InvalidError("nothing can be sealed to that X25519 key") from None
