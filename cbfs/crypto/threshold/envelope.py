"""A secret's data key, wrapped to one version's identity, as the ledger keeps it."""

from typing import NamedTuple

from cbfs.codec import U8, U64, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.points import G2Bytes
from cbfs.errors import InvalidError
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable
from cbfs.objects.descriptor import EncryptionNonce

ENVELOPE_VERSION = 2


class SecretId(NamedTuple):
    account: Address
    key_hash: Digest

    @classmethod
    def of(cls, account: Address, key: str) -> "SecretId":
        return cls(account, keccak256(account + key.encode()))

    @property
    def canonical(self) -> bytes:
        return self.account + self.key_hash


def base_aad(secret_id: SecretId, version: int, wrap_epoch: int) -> bytes:
    return secret_id.canonical + encode(version, U64) + encode(wrap_epoch, U64)


@immutable
class WrappedDek:
    version: U8
    ciphertext: bytes
    nonce: EncryptionNonce
    ephemeral_u: G2Bytes
    aad: bytes

    def __post_init__(self) -> None:
        if self.version != ENVELOPE_VERSION:
            raise InvalidError(f"a wrapped key of format version {self.version} is not understood")
