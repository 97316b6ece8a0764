"""The Secrets Manager's routes as typed calls."""

from cbfs.chain.client import LedgerClient
from cbfs.ids import Digest
from cbss_agent.chain.ceremonies import Board, Duties, DutyQuery
from cbss_agent.chain.committees import ListedProxy, ProxyId, ReleaseKey, Scope, scope_key
from cbss_agent.chain.releases import Challenge, Release
from cbss_agent.chain.secrets import Secret, SecretVersion
from cbss_agent.chain.standing import Standing, StandingQuery


class SecretsLedger:
    """Secrets, keys and releases are the caller's own."""

    def __init__(self, ledger: LedgerClient) -> None:
        self._ledger = ledger

    async def proxies(self) -> tuple[ListedProxy, ...]:
        return await self._ledger.get_open(tuple[ListedProxy, ...], "/cbss/proxies")

    async def duties(self, query: DutyQuery) -> Duties:
        return await self._ledger.post(Duties, "/cbss/duties", query)

    async def release_key(self, scope: Scope) -> ReleaseKey | None:
        return await self._ledger.get_optional(ReleaseKey, f"/cbss/keys/{scope_key(scope).hex()}")

    async def release_keys(self) -> tuple[ReleaseKey, ...]:
        return await self._ledger.get(tuple[ReleaseKey, ...], "/cbss/keys")

    async def board(self, scope: Scope) -> Board | None:
        return await self._ledger.get_optional(Board, f"/cbss/ceremonies/{scope_key(scope).hex()}")

    async def secrets(self) -> tuple[Secret, ...]:
        """Those with no version left are here too."""
        return await self._ledger.get(tuple[Secret, ...], "/cbss/secrets")

    async def secret(self, key_hash: Digest) -> Secret | None:
        return await self._ledger.get_optional(Secret, f"/cbss/secrets/{key_hash}")

    async def versions(self, key_hash: Digest) -> tuple[SecretVersion, ...]:
        return await self._ledger.get(tuple[SecretVersion, ...], f"/cbss/secrets/{key_hash}/versions")

    async def standing(self, query: StandingQuery) -> Standing:
        return await self._ledger.post(Standing, "/cbss/standing", query)

    async def releases(self, start: int) -> tuple[Release, ...]:
        """A page, in the order of their first receipts."""
        return await self._ledger.get(tuple[Release, ...], f"/cbss/releases/{start}")

    async def challenge(self, release_id: Digest, proxy_id: ProxyId) -> Challenge | None:
        return await self._ledger.get_optional(Challenge, f"/cbss/challenges/{release_id}/{proxy_id}")
