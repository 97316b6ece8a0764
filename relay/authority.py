"""Authorises requests against a cache of the ledger's state, and refuses them while that cache is stale."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import trio

from cbfs.auth import delegation
from cbfs.auth.delegation import Network, revoked_error
from cbfs.auth.envelope import SignedRequest
from cbfs.auth.runner_tokens import RunnerToken, is_runner_token
from cbfs.auth.tokens import OwnerClaims
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.chain.records import Delegate, StorageCommitment, Visibility, VolumeStatus
from cbfs.chain.requests import AuthorityQuery
from cbfs.clock import Clock
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import Address, NodeId, VolumeId
from cbfs.lru import LruCache
from cbfs.rate import RateLimiter
from cbfs.relays.pointer import LISTING_METHOD
from cbfs.relays.protocol import Scope
from cbfs.transport.limits import CALLER
from relay.lookups import Lookups, charge
from relay.runner_access import Allowance, RunnerTokens, check_token
from relay.token_rules import Need, TokenStatus, authentic_claims, check_claims, check_status

log = logging.getLogger(__name__)

K = TypeVar("K")
T = TypeVar("T")

_EVICT_AFTER_MS = 120_000
_ABSENT_FOR_MS = 1000
_MAX_CACHED = 10_000
_MAX_TOKENS = 1024
_PAGE = 256


@dataclass(slots=True)
class _Cached(Generic[T]):
    value: T
    fetched_ms: int
    used_ms: int


class Permit(NamedTuple):
    """The result of a successful authorisation. Only a runner's token has an `allowance`, which limits its writes."""

    volume: StorageCommitment
    allowance: Allowance | None = None


class Authority:
    """Checks tokens, and caches the volumes and revocations that the checks need.

    `elapsed` is a monotonic clock in milliseconds that counts time asleep, so that a suspend ages the cache. `holds`
    says whether this relay stores anything of a volume; if not, a request with no token causes no ledger query.
    """

    def __init__(
        self,
        ledger: LedgerClient,
        network: Network,
        parameters: Parameters,
        clock: Clock,
        elapsed: Callable[[], int],
        holds: Callable[[VolumeId], bool] = lambda _: True,
    ) -> None:
        self._ledger = ledger
        self._network = network
        self._parameters = parameters
        self._clock = clock
        self._elapsed = elapsed
        self._holds = holds
        self._volumes: dict[VolumeId, _Cached[StorageCommitment]] = {}
        self._revoked: dict[Delegate, _Cached[bool]] = {}
        self._absent_at = LruCache[VolumeId, int](_MAX_CACHED)
        self._owners = LruCache[Address, bool](_MAX_CACHED)
        self._accepted = LruCache[bytes, OwnerClaims](_MAX_TOKENS)
        self._signature_checks = RateLimiter[Hashable](per_second=200, burst=2000)
        self._listings = RateLimiter[Hashable](per_second=1, burst=30)
        self._rechecks = RateLimiter[VolumeId](per_second=2, burst=20)
        self._lookups = Lookups()
        self._runners = RunnerTokens(ledger, parameters, elapsed, self._lookups)

    async def authorise(self, token: bytes, scope: Scope, need: Need) -> Permit:
        volume_id = scope.volume_id
        if is_runner_token(token):
            presented = RunnerToken.decode(token)
            check_token(presented, await self._runners.issued(presented.terms.token_id), scope, need)
            volume = check_status(await self._volume(volume_id, None, volume_id), need)
            return Permit(volume, Allowance.of(presented.terms, self._parameters, volume.erasure))
        if not token and need is Need.READ and (public := await self._public_volume(volume_id)):
            return Permit(check_status(public, need))
        if (claims := self._accepted.get(token)) is None:
            if token:
                charge(self._signature_checks, CALLER.get(), "new tokens from this address")
            claims = authentic_claims(token)
        status = await self._status(claims, volume_id)
        check_claims(claims, scope, need, status, self._clock())
        self._accepted.put(token, claims)
        return Permit(check_status(status.volume, need))

    async def check_listing(self, request: SignedRequest, node_id: NodeId, *, of_forks: bool = False) -> None:
        charge(self._listings, (CALLER.get(), of_forks), "requests for pointers from this address")
        request.verify(self._network, self._clock())
        if (request.summary.method, request.summary.path) != (LISTING_METHOD, str(node_id)):
            raise AuthError("the request was signed for something else")
        terms = request.signature.cert.terms
        delegate = Delegate(terms.wallet_address, terms.cbfs_public_key)
        if delegate in (await self._ledger.authority(AuthorityQuery((), (delegate,)))).revoked:
            raise revoked_error()

    async def _public_volume(self, volume_id: VolumeId) -> StorageCommitment | None:
        if volume_id not in self._volumes:
            absent_at = self._absent_at.get(volume_id)
            is_absent = absent_at is not None and self._elapsed() - absent_at < _ABSENT_FOR_MS
            if is_absent or not self._holds(volume_id):
                return None
        volume = await self._volume(volume_id, None, volume_id)
        return volume if volume and volume.visibility is Visibility.PUBLIC else None

    async def _status(self, claims: OwnerClaims, volume_id: VolumeId) -> TokenStatus:
        """Looks up a token's volume and revocation, with no ledger query if the token would be refused anyway."""
        terms, known = claims.delegation_cert.terms, self._volumes.get(volume_id)
        delegation.check_terms(terms, self._network, self._clock())
        if claims.volume_id != volume_id:
            raise AuthError("the token is for another volume")
        # A volume's id is made from its owner's address, so its owner never changes.
        if known and known.value.owner != terms.wallet_address:
            return TokenStatus(self._network, known.value, False, self._parameters.token_clock_skew_ms)
        delegate = Delegate(terms.wallet_address, terms.cbfs_public_key)
        if self._owners.get(terms.wallet_address):
            charged_to: Hashable | None = terms.wallet_address
        else:
            charged_to = volume_id if known or self._holds(volume_id) else None
        volume = await self._volume(volume_id, delegate, charged_to)
        if revoked := self._revoked.get(delegate):
            revoked.used_ms = self._elapsed()
        return TokenStatus(self._network, volume, bool(revoked and revoked.value), self._parameters.token_clock_skew_ms)

    async def _volume(
        self, volume_id: VolumeId, delegate: Delegate | None, charged_to: Hashable | None
    ) -> StorageCommitment | None:
        now, before = self._elapsed(), self._volumes.get(volume_id)

        def is_fresh(entry: _Cached[T] | None) -> bool:
            return entry is not None and now - entry.fetched_ms <= self._parameters.relay_max_staleness_ms

        def is_needed() -> bool:
            known = self._volumes.get(volume_id)
            if known is None or not is_fresh(known) or (delegate and not is_fresh(self._revoked.get(delegate))):
                return True
            # An inactive volume is looked up again: it may have been undeleted or paid for a moment ago.
            is_inactive = known is before and known.value.status is not VolumeStatus.ACTIVE
            return is_inactive and self._rechecks.allow(volume_id, trio.current_time())

        async def fetch() -> bool:
            await self._fetch(AuthorityQuery((volume_id,), (delegate,) if delegate else ()))
            return volume_id in self._volumes

        await self._lookups.ask((volume_id, delegate), charged_to, is_needed, fetch)
        if known := self._volumes.get(volume_id):
            known.used_ms = now
        return known.value if known else None

    async def _fetch(self, query: AuthorityQuery) -> None:
        # An entry's age counts from when the query was sent, so a slow answer is not taken for a fresh one.
        asked_ms = self._elapsed()
        view = await self._ledger.authority(query)
        found = {volume.volume_id: volume for volume in view.volumes}
        for volume_id in query.volumes:
            if volume := found.get(volume_id):
                _remember(self._volumes, volume_id, volume, asked_ms)
                self._owners.put(volume.owner, True)
            elif (known := self._volumes.get(volume_id)) is None or known.fetched_ms <= asked_ms:
                self._volumes.pop(volume_id, None)
                self._absent_at.put(volume_id, asked_ms)
        for delegate in query.delegates:
            earlier = self._revoked.get(delegate)
            if earlier or self._owners.get(delegate.wallet_address):
                is_revoked = delegate in view.revoked or bool(earlier and earlier.value)
                _remember(self._revoked, delegate, is_revoked, asked_ms)

    async def refresh(self) -> None:
        """Refreshes the recently used entries and evicts the rest, so that an idle relay makes no queries."""
        recently = self._elapsed() - _EVICT_AFTER_MS
        self._volumes = {key: known for key, known in self._volumes.items() if known.used_ms > recently}
        self._revoked = {key: known for key, known in self._revoked.items() if known.used_ms > recently}
        volumes, delegates = tuple(self._volumes), tuple(self._revoked)
        try:
            for start in range(0, max(len(volumes), len(delegates)), _PAGE):
                await self._fetch(AuthorityQuery(volumes[start : start + _PAGE], delegates[start : start + _PAGE]))
        except CbfsError as error:
            log.warning("the ledger's state could not be refreshed: %s", error)


def _remember(table: dict[K, _Cached[T]], key: K, value: T, asked_ms: int) -> None:
    """Caches a value unless a later query has already been answered. A full table evicts its least recently used."""
    old = table.get(key)
    if old is None and len(table) >= _MAX_CACHED:
        del table[min(table, key=lambda each: table[each].used_ms)]
    if old is None or old.fetched_ms <= asked_ms:
        table[key] = _Cached(value, asked_ms, old.used_ms if old else asked_ms)
