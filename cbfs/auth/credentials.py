"""The interface to an account's keys, and its implementation for keys that are in this process's memory."""

from typing import Protocol

from cbfs import tags
from cbfs.auth.delegation import MAX_LIFETIME_MS, DelegationCert, Network
from cbfs.auth.envelope import RequestSummary, Signature
from cbfs.auth.tokens import Grant, OwnerClaims, OwnerToken, max_lifetime_ms
from cbfs.chain.charter import Charter
from cbfs.chain.transaction import Transaction
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.volume_key import VolumeKey, WrappedKey, derive, unwrap, wrap
from cbfs.crypto.wallet import Wallet
from cbfs.ids import Address, VolumeId
from cbfs.relays.pointer import ForkPointer, RootPointer


class Credentials(Protocol):
    """The key agent implements this over its socket, and `Identity` in this process."""

    async def account(self) -> Address: ...

    async def sign_request(self, summary: RequestSummary) -> Signature: ...

    async def sign_pointer(self, pointer: RootPointer) -> Signature: ...

    async def sign_fork_pointer(self, pointer: ForkPointer) -> Signature: ...

    async def sign_transaction(self, transaction: Transaction) -> Transaction: ...

    async def sign_charter(self, charter: Charter) -> bytes: ...

    async def mint_token(self, grant: Grant) -> OwnerToken: ...

    async def new_volume_key(self, volume_id: VolumeId) -> WrappedKey: ...

    async def unwrap_volume_key(self, volume_id: VolumeId, wrapped: WrappedKey) -> VolumeKey: ...

    async def cache_key(self, volume_id: VolumeId) -> SecretKey:
        """The key that seals this machine's cache of a volume, public or private."""


class Identity:
    """A wallet with a delegated key. Its certificate is renewed when half of its life has passed."""

    def __init__(
        self,
        wallet: Wallet,
        delegated_key: SigningKey,
        network: Network,
        *,
        clock: Clock = wall_clock,
        delegation_lifetime_ms: int = MAX_LIFETIME_MS,
        token_lifetime_ms: int | None = None,
    ) -> None:
        self.address = wallet.address
        self.network = network
        self._wallet = wallet
        self._key = delegated_key
        self._clock = clock
        self._delegation_lifetime_ms = min(delegation_lifetime_ms, MAX_LIFETIME_MS)
        self._token_lifetime_ms = token_lifetime_ms
        self._cert: DelegationCert | None = None

    @property
    def cert(self) -> DelegationCert:
        now, lifetime = self._clock(), self._delegation_lifetime_ms
        # The upper bound catches a clock that was set back.
        if self._cert is None or not lifetime // 2 < self._cert.terms.expires_at_ms - now <= lifetime:
            self._cert = DelegationCert.issue(self._wallet, self._key.public_key, self.network, now + lifetime)
        return self._cert

    async def account(self) -> Address:
        return self.address

    async def sign_request(self, summary: RequestSummary) -> Signature:
        return Signature(self.cert, self._key.sign(summary.signing_bytes(self.network.chain_id)))

    async def sign_pointer(self, pointer: RootPointer) -> Signature:
        return Signature(self.cert, self._key.sign(pointer.signing_bytes()))

    async def sign_fork_pointer(self, pointer: ForkPointer) -> Signature:
        return Signature(self.cert, self._key.sign(pointer.signing_bytes()))

    async def sign_transaction(self, transaction: Transaction) -> Transaction:
        return transaction.signed_by(self._wallet)

    async def sign_charter(self, charter: Charter) -> bytes:
        return self._wallet.sign(charter.signing_hash())

    async def mint_token(self, grant: Grant) -> OwnerToken:
        cert, now, longest = self.cert, self._clock(), max_lifetime_ms(grant.mount)
        until = min(now + min(self._token_lifetime_ms or longest, longest), cert.terms.expires_at_ms)
        scope = grant.volume_id, grant.volume_name, self.address, grant.access_mode, grant.path_prefix
        claims = OwnerClaims(*scope, now, until, grant.mount, grant.sync_interval, cert)
        return OwnerToken.sign(claims, self._key)

    async def new_volume_key(self, volume_id: VolumeId) -> WrappedKey:
        return wrap(VolumeKey.random(), self._wallet, volume_id)

    async def unwrap_volume_key(self, volume_id: VolumeId, wrapped: WrappedKey) -> VolumeKey:
        return unwrap(wrapped, self._wallet, volume_id)

    async def cache_key(self, volume_id: VolumeId) -> SecretKey:
        return derive(self._wallet, tags.CACHE_KEY + volume_id)
