"""Checks runner tokens against the ledger, and works out how much each may store on this relay."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cbfs.auth.runner_tokens import RunnerTerms, RunnerToken, secret_hash
from cbfs.auth.tokens import prefix_contains
from cbfs.chain.attachments import IssuedToken
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import TokenId
from cbfs.immutable import immutable
from cbfs.lru import LruCache
from cbfs.objects.erasure import Erasure
from cbfs.relays.protocol import Scope
from relay.lookups import Lookups
from relay.token_rules import Need

_ASKED_AGAIN_AFTER_MS = 1000
_MAX_CACHED = 4096


def check_token(token: RunnerToken, issued: IssuedToken | None, scope: Scope, need: Need) -> None:
    terms = token.terms
    if issued is None:
        raise AuthError("the token's job has ended")
    if terms != issued.terms or not hmac.compare_digest(secret_hash(token.secret), issued.secret_hash):
        raise AuthError("the token is not the one that the ledger issued")
    if terms.volume_id != scope.volume_id:
        raise AuthError("the token is for another volume")
    if need is Need.DELETE:
        raise AuthError("no runner may delete")
    if terms.access_mode not in need.value:
        raise AuthError(f"a {terms.access_mode.name} token does not allow a {need.name.lower()}")
    if not prefix_contains(terms.path_prefix, scope.path):
        raise AuthError("the path is outside the token's prefix")


@immutable
class Allowance:
    """A runner token's byte limit here. A relay has at most one shard of an object, so it is 1/K of the quota."""

    terms: RunnerTerms
    max_bytes: int

    @classmethod
    def of(cls, terms: RunnerTerms, parameters: Parameters, erasure: Erasure) -> "Allowance":
        return cls(terms, (terms.max_bytes + parameters.token_bookkeeping_bytes) // erasure.k)


@dataclass(slots=True)
class _Answer:
    token: IssuedToken
    fetched_ms: int
    asked_ms: int


class RunnerTokens:
    """Caches issued tokens. While the ledger is unreachable, an entry stays valid for `relay_max_staleness_ms`."""

    def __init__(
        self, ledger: LedgerClient, parameters: Parameters, elapsed: Callable[[], int], lookups: Lookups
    ) -> None:
        self._ledger = ledger
        self._parameters = parameters
        self._elapsed = elapsed
        self._lookups = lookups
        self._answers = LruCache[TokenId, _Answer | None](_MAX_CACHED)
        # A separate cache, so that made-up token ids cannot evict real tokens.
        self._absent_at = LruCache[TokenId, int](_MAX_CACHED)

    def _recent(self, token_id: TokenId) -> IssuedToken | None:
        known, now = self._answers.get(token_id), self._elapsed()
        if known and now - known.fetched_ms <= self._parameters.relay_max_staleness_ms:
            return known.token if now - known.asked_ms < _ASKED_AGAIN_AFTER_MS else None
        return None

    async def issued(self, token_id: TokenId) -> IssuedToken | None:
        def is_needed() -> bool:
            absent_at = self._absent_at.get(token_id)
            is_absent = absent_at is not None and self._elapsed() - absent_at < _ASKED_AGAIN_AFTER_MS
            return not is_absent and self._recent(token_id) is None

        charged_to = token_id if self._answers.get(token_id) else None
        await self._lookups.ask(token_id, charged_to, is_needed, partial(self._ask, token_id))
        return known.token if (known := self._answers.get(token_id)) else None

    async def _ask(self, token_id: TokenId) -> bool:
        asked_ms, known = self._elapsed(), self._answers.get(token_id)
        try:
            token = await self._ledger.runner_token(token_id)
        except CbfsError:
            if known:
                known.asked_ms = self._elapsed()
            if self._recent(token_id):
                return True
            raise
        if token or known:
            self._answers.put(token_id, _Answer(token, asked_ms, asked_ms) if token else None)
        if not token:
            self._absent_at.put(token_id, asked_ms)
        return token is not None
