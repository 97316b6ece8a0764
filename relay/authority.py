"""Decides requests against a cache of the ledger's state, and refuses to when that cache is stale."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import trio

from cbfs.auth.delegation import Network, revoked_error
from cbfs.auth.envelope import SignedRequest
from cbfs.auth.runner_tokens import RunnerToken, is_runner_token
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.chain.records import Delegate, StorageCommitment, Visibility, VolumeStatus
from cbfs.chain.requests import AuthorityQuery
from cbfs.clock import Clock
from cbfs.errors import AuthError, CbfsError, UnavailableError
from cbfs.ids import NodeId, VolumeId
from cbfs.relays.pointer import LISTING_METHOD
from cbfs.relays.protocol import Scope
from relay.runner_access import Allowance, RunnerTokens, check_token
from relay.token_rules import Need, Standing, authentic_claims, check_claims, check_status

log = logging.getLogger(__name__)

T = TypeVar("T")

_FORGOTTEN_AFTER_MS = 120_000
_MOST_REMEMBERED = 10_000


@dataclass(slots=True)
class _Known(Generic[T]):
    value: T
    fetched_ms: int
    used_ms: int


class Authority:
    """`elapsed` is a monotonic clock in milliseconds that goes on during sleep: a nap must age the cache."""

    def __init__(
        self,
        ledger: LedgerClient,
        network: Network,
        parameters: Parameters,
        clock: Clock,
        elapsed: Callable[[], int],
    ) -> None:
        self._ledger = ledger
        self._network = network
        self._parameters = parameters
        self._clock = clock
        self._elapsed = elapsed
        self._volumes: dict[VolumeId, _Known[StorageCommitment | None]] = {}
        self._revoked: dict[Delegate, _Known[bool]] = {}
        self._fetching = trio.Lock()
        self._runners = RunnerTokens(ledger, parameters, elapsed)

    async def authorise(self, token: bytes, scope: Scope, need: Need) -> Allowance | None:
        """A runner's token has an allowance, and an owner's has none."""
        try:
            return await self._decide(token, scope, need, self._parameters.relay_max_staleness_ms)
        except AuthError:
            # The volume may have been created or undeleted a moment ago.
            known = self._volumes.get(scope.volume_id)
            if known is None or (known.value and known.value.status is VolumeStatus.ACTIVE):
                raise
            return await self._decide(token, scope, need, -1)

    async def check_listing(self, request: SignedRequest, node_id: NodeId) -> None:
        request.verify(self._network, self._clock())
        if (request.summary.method, request.summary.path) != (LISTING_METHOD, str(node_id)):
            raise AuthError("the request was signed for something else")
        terms = request.signature.cert.terms
        delegate = Delegate(terms.wallet_address, terms.cbfs_public_key)
        if delegate in (await self._ledger.authority(AuthorityQuery((), (delegate,)))).revoked:
            raise revoked_error()

    async def _decide(self, token: bytes, scope: Scope, need: Need, max_age_ms: int) -> Allowance | None:
        if is_runner_token(token):
            presented = RunnerToken.decode(token)
            check_token(presented, await self._runners.issued(presented.terms.token_id), scope, need)
            erasure = check_status((await self._standing(scope.volume_id, None, max_age_ms)).volume, need).erasure
            return Allowance.of(presented.terms, self._parameters, erasure)
        if not token and need is Need.READ:
            volume = (await self._standing(scope.volume_id, None, max_age_ms)).volume
            if volume and volume.visibility is Visibility.PUBLIC:
                check_status(volume, need)
                return None
        claims = authentic_claims(token)
        terms = claims.delegation_cert.terms
        standing = await self._standing(
            scope.volume_id, Delegate(terms.wallet_address, terms.cbfs_public_key), max_age_ms
        )
        check_claims(claims, scope, need, standing, self._clock())
        return None

    async def _standing(self, volume_id: VolumeId, delegate: Delegate | None, max_age_ms: int) -> Standing:
        now = self._elapsed()

        def is_fresh() -> bool:
            entries = [self._volumes.get(volume_id), *([self._revoked.get(delegate)] if delegate else [])]
            return all(entry and now - entry.fetched_ms <= max_age_ms for entry in entries)

        if not is_fresh():
            async with self._fetching:
                if not is_fresh():
                    try:
                        await self._fetch(AuthorityQuery((volume_id,), (delegate,) if delegate else ()))
                    except CbfsError as error:
                        raise UnavailableError(
                            f"it cannot check tokens without a fresh view of the ledger: {error}"
                        ) from None
        volume = self._volumes[volume_id]
        volume.used_ms = now
        if delegate:
            self._revoked[delegate].used_ms = now
        revoked = delegate is not None and self._revoked[delegate].value
        return Standing(self._network, volume.value, revoked, self._parameters.token_clock_skew_ms)

    async def _fetch(self, query: AuthorityQuery) -> None:
        # An answer's age counts from the question: a slow answer is an old one.
        asked_ms = self._elapsed()
        view = await self._ledger.authority(query)
        if len(self._volumes) + len(self._revoked) > _MOST_REMEMBERED:
            self._volumes.clear()
            self._revoked.clear()
        found = {volume.volume_id: volume for volume in view.volumes}
        for volume_id in query.volumes:
            old = self._volumes.get(volume_id)
            self._volumes[volume_id] = _Known(found.get(volume_id), asked_ms, old.used_ms if old else asked_ms)
        for delegate in query.delegates:
            earlier = self._revoked.get(delegate)
            revoked = delegate in view.revoked or bool(earlier and earlier.value)
            self._revoked[delegate] = _Known(revoked, asked_ms, earlier.used_ms if earlier else asked_ms)

    async def refresh(self) -> None:
        """Renews what has been used lately, and forgets the rest so that an idle relay asks nothing."""
        recently = self._elapsed() - _FORGOTTEN_AFTER_MS
        self._volumes = {key: known for key, known in self._volumes.items() if known.used_ms > recently}
        self._revoked = {key: known for key, known in self._revoked.items() if known.used_ms > recently}
        if self._volumes or self._revoked:
            try:
                await self._fetch(AuthorityQuery(tuple(self._volumes), tuple(self._revoked)))
            except CbfsError as error:
                log.warning("the ledger's state could not be refreshed: %s", error)
