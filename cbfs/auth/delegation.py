"""The DelegationCert: a wallet's statement that an Ed25519 key acts for it in storage matters."""

import functools

from cbfs.clock import DAY_MS
from cbfs.codec import U64, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.wallet import Wallet, signer_of
from cbfs.errors import AuthError
from cbfs.ids import Address, Digest, PublicKey
from cbfs.immutable import immutable

SCOPE = "cbfs"
AUDIENCE = "cowboy:cbfs"
MAX_LIFETIME_MS = 30 * DAY_MS
_ISSUER_CLOCK_LEAD_MS = 60_000


@immutable
class Network:
    """Names one ledger, so that nothing signed for it is accepted by another."""

    chain_id: U64
    name: str


@immutable
class DelegationTerms:
    wallet_address: Address
    cbfs_public_key: PublicKey
    scope: str
    chain_id: U64
    network: str
    aud: str
    expires_at_ms: U64

    def signing_hash(self) -> Digest:
        return keccak256(encode(self))


@immutable
class DelegationCert:
    terms: DelegationTerms
    signature: bytes

    @classmethod
    def issue(cls, wallet: Wallet, key: PublicKey, network: Network, expires_at_ms: int) -> "DelegationCert":
        terms = DelegationTerms(wallet.address, key, SCOPE, network.chain_id, network.name, AUDIENCE, expires_at_ms)
        return cls(terms, wallet.sign(terms.signing_hash()))


@functools.lru_cache(maxsize=1024)
def check_signature(cert: DelegationCert) -> None:
    if signer_of(cert.terms.signing_hash(), cert.signature) != cert.terms.wallet_address:
        raise AuthError("the delegation is not signed by its wallet")


def check_terms(terms: DelegationTerms, network: Network, now_ms: int) -> None:
    if terms.expires_at_ms <= now_ms:
        raise AuthError("the delegation has expired; run `cbfs login`")
    if terms.expires_at_ms > now_ms + MAX_LIFETIME_MS + _ISSUER_CLOCK_LEAD_MS:
        raise AuthError("the delegation lasts longer than 30 days; check this machine's clock")
    if terms.chain_id != network.chain_id:
        raise AuthError("the delegation is for another chain")
    if terms.network != network.name:
        raise AuthError("the delegation is for another network")
    if terms.aud != AUDIENCE:
        raise AuthError("the delegation is for another audience")
    if terms.scope != SCOPE:
        raise AuthError("the delegation is for another scope")


def revoked_error() -> AuthError:
    return AuthError("the delegation has been revoked; run `cbfs login` to make a new one")
