"""Owner CapTokens. The first byte of a token says its kind: 0 is a runner's, 1 is an owner's."""

import enum
from dataclasses import dataclass

from cbfs.auth.delegation import DelegationCert
from cbfs.clock import HOUR_MS, MINUTE_MS
from cbfs.codec import U32, U64, Format
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError, DecodeError
from cbfs.ids import Address, VolumeId
from cbfs.immutable import immutable

OWNER_VERSION = 1
MAX_TOKEN_SIZE = 16 * 1024
WHOLE_VOLUME = "/"


class AccessMode(enum.IntEnum):
    READ_ONLY = 0
    WRITE_ONLY = 1
    READ_WRITE = 2


def max_lifetime_ms(mount: bool) -> int:
    return 4 * HOUR_MS if mount else 5 * MINUTE_MS


def prefix_contains(prefix: str, path: str) -> bool:
    """Compares whole components, so that `/a` holds `/a/b` and not `/ab`."""
    outer, inner = ([part for part in text.split("/") if part] for text in (prefix, path))
    return ".." not in inner and inner[: len(outer)] == outer


@immutable
class Grant:
    """What a token's holder asks to be allowed."""

    volume_id: VolumeId
    volume_name: str
    access_mode: AccessMode = AccessMode.READ_WRITE
    path_prefix: str = WHOLE_VOLUME
    mount: bool = False
    sync_interval: U32 = 0


@immutable
class OwnerClaims:
    volume_id: VolumeId
    volume_name: str
    owner_address: Address
    access_mode: AccessMode
    path_prefix: str
    valid_from_ms: U64
    valid_until_ms: U64
    mount: bool
    sync_interval: U32
    delegation_cert: DelegationCert

    def signing_bytes(self) -> bytes:
        return _CLAIMS.dump(self)


@dataclass(frozen=True, slots=True, repr=False)
class OwnerToken:
    claims: OwnerClaims
    owner_signature: bytes

    @classmethod
    def sign(cls, claims: OwnerClaims, key: SigningKey) -> "OwnerToken":
        return cls(claims, key.sign(claims.signing_bytes()))

    def encode(self) -> bytes:
        return _TOKEN.dump(self)

    @staticmethod
    def decode(data: bytes) -> "OwnerToken":
        if not data:
            raise AuthError("a token is required")
        if len(data) > MAX_TOKEN_SIZE:
            raise AuthError("the token is larger than 16 KiB")
        if data[0] != OWNER_VERSION:
            raise AuthError(f"tokens of version {data[0]} are not accepted")
        try:
            return _TOKEN.load(data)
        except DecodeError as error:
            raise AuthError(f"the token is unreadable: {error}") from None


_CLAIMS = Format[OwnerClaims](OwnerClaims, OWNER_VERSION)
_TOKEN = Format[OwnerToken](OwnerToken, OWNER_VERSION)
