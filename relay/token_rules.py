"""The checks on an owner CapToken, in the specification's order."""

import enum

from cbfs.auth import delegation
from cbfs.auth.delegation import Network
from cbfs.auth.tokens import AccessMode, OwnerClaims, OwnerToken, max_lifetime_ms, prefix_contains
from cbfs.chain.records import StorageCommitment, VolumeStatus
from cbfs.crypto.signing import is_signed_by
from cbfs.errors import AuthError
from cbfs.immutable import immutable
from cbfs.relays.protocol import Scope


class Need(enum.Enum):
    READ = (AccessMode.READ_ONLY, AccessMode.READ_WRITE)
    WRITE = (AccessMode.WRITE_ONLY, AccessMode.READ_WRITE)
    DELETE = (AccessMode.READ_WRITE,)


@immutable
class TokenStatus:
    """The ledger state that a token is checked against: its volume, and whether its delegation is revoked."""

    network: Network
    volume: StorageCommitment | None
    revoked: bool
    clock_skew_ms: int


def authentic_claims(encoded: bytes) -> OwnerClaims:
    """Decodes a token and checks its two signatures, which needs no ledger."""
    token = OwnerToken.decode(encoded)
    cert = token.claims.delegation_cert
    delegation.check_signature(cert)
    if not is_signed_by(cert.terms.cbfs_public_key, token.claims.signing_bytes(), token.owner_signature):
        raise AuthError("the token is not signed by its delegated key")
    return token.claims


def check_status(volume: StorageCommitment | None, need: Need) -> StorageCommitment:
    if volume is None:
        raise AuthError("the ledger has no such volume")
    readable = volume.status is VolumeStatus.GRACE_PERIOD and need is Need.READ
    if volume.status is not VolumeStatus.ACTIVE and not readable:
        raise AuthError(f"the volume's status is {volume.status.name}")
    return volume


def check_claims(claims: OwnerClaims, scope: Scope, need: Need, status: TokenStatus, now_ms: int) -> None:
    terms = claims.delegation_cert.terms
    delegation.check_terms(terms, status.network, now_ms)
    if status.revoked:
        raise delegation.revoked_error()
    if claims.volume_id != scope.volume_id:
        raise AuthError("the token is for another volume")
    volume = check_status(status.volume, need)
    if claims.valid_until_ms - claims.valid_from_ms > max_lifetime_ms(claims.mount):
        raise AuthError("the token lasts longer than its kind may")
    if now_ms > claims.valid_until_ms + status.clock_skew_ms:
        raise AuthError("the token has expired")
    if now_ms < claims.valid_from_ms - status.clock_skew_ms:
        raise AuthError("the token is not valid yet; check this machine's clock")
    if claims.access_mode not in need.value:
        raise AuthError(f"a {claims.access_mode.name} token does not allow a {need.name.lower()}")
    if not prefix_contains(claims.path_prefix, scope.path):
        raise AuthError("the path is outside the token's prefix")
    if claims.owner_address != terms.wallet_address:
        raise AuthError("the token's owner is not the wallet that made its delegation")
    if claims.owner_address != volume.owner:
        raise AuthError("the volume belongs to another account")
