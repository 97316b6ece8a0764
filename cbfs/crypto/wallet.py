"""secp256k1 wallets. Signatures are `r ‖ s ‖ v`, deterministic, with a low `s` and `v` 0 or 1."""

import coincurve
from coincurve.utils import GROUP_ORDER_INT

from cbfs.crypto.hashes import keccak256
from cbfs.crypto.keys import SecretKey
from cbfs.ids import Address, Digest

SIGNATURE_SIZE = 65


def _address(key: coincurve.PublicKey) -> Address:
    return Address(keccak256(key.format(compressed=False)[1:])[-Address.SIZE :])


class Wallet(SecretKey):
    @property
    def address(self) -> Address:
        return _address(coincurve.PublicKey.from_secret(bytes(self)))

    def sign(self, message_hash: Digest) -> bytes:
        return coincurve.PrivateKey(bytes(self)).sign_recoverable(bytes(message_hash), hasher=None)


def signer_of(message_hash: Digest, signature: bytes) -> Address | None:
    """Returns None for a signature that is invalid, or that is the mirror image of a valid one."""
    if len(signature) != SIGNATURE_SIZE or signature[64] > 1:
        return None
    if int.from_bytes(signature[32:64]) > GROUP_ORDER_INT // 2:
        return None
    try:
        key = coincurve.PublicKey.from_signature_and_message(signature, bytes(message_hash), hasher=None)
    except ValueError:
        return None
    return _address(key)
