"""secp256k1 wallets. Signatures are `r ‖ s ‖ v`, deterministic, with a low `s` and `v` 0 or 1."""

import functools

import coincurve
from coincurve.utils import GROUP_ORDER_INT

from cbfs.crypto.hashes import keccak256
from cbfs.crypto.keys import SecretKey
from cbfs.ids import Address, Digest

SIGNATURE_SIZE = 65


@functools.lru_cache(maxsize=1024)
def _address(point: bytes) -> Address:
    return Address(keccak256(point[1:])[-Address.SIZE :])


@functools.lru_cache(maxsize=64)
def _loaded(secret: bytes) -> coincurve.PrivateKey:
    """Loading a key costs more than signing with it."""
    return coincurve.PrivateKey(bytes(secret))


class Wallet(SecretKey):
    @property
    def address(self) -> Address:
        return _address(_loaded(self).public_key.format(compressed=False))

    def sign(self, message_hash: Digest) -> bytes:
        return _loaded(self).sign_recoverable(bytes(message_hash), hasher=None)


def signer_of(message_hash: Digest, signature: bytes) -> Address | None:
    """Returns None for a signature that is invalid, or that is the mirror image of a valid one."""
    if len(signature) != SIGNATURE_SIZE or signature[64] > 1:
        return None
    if int.from_bytes(signature[32:64]) > GROUP_ORDER_INT // 2:
        return None
    return _recovered(message_hash, bytes(signature))


@functools.lru_cache(maxsize=1024)
def _recovered(message_hash: Digest, signature: bytes) -> Address | None:
    """Cached because a transaction, or a ceremony's statement, is checked several times."""
    try:
        key = coincurve.PublicKey.from_signature_and_message(signature, bytes(message_hash), hasher=None)
    except ValueError:
        return None
    return _address(key.format(compressed=False))
