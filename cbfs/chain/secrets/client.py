"""The Secrets Manager's routes as typed calls."""

from cbfs.chain.client import LedgerClient
from cbfs.chain.secrets.ceremonies import Board, Duties, DutyQuery
from cbfs.chain.secrets.committees import ListedProxy, ProxyId, ReleaseKey, Scope, scope_key
from cbfs.chain.secrets.records import Secret, SecretVersion
from cbfs.chain.secrets.release_context import ReleaseContext, ReleaseQuery
from cbfs.chain.secrets.releases import Challenge, Release
from cbfs.ids import Digest


class SecretsLedger:
    """Calls about secrets, keys and releases return the caller's own."""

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
        """Includes the secrets whose versions have all been deleted."""
        return await self._ledger.get(tuple[Secret, ...], "/cbss/secrets")

    async def secret(self, key_hash: Digest) -> Secret | None:
        return await self._ledger.get_optional(Secret, f"/cbss/secrets/{key_hash}")

    async def versions(self, key_hash: Digest) -> tuple[SecretVersion, ...]:
        return await self._ledger.get(tuple[SecretVersion, ...], f"/cbss/secrets/{key_hash}/versions")

    async def release_context(self, query: ReleaseQuery) -> ReleaseContext:
        return await self._ledger.post(ReleaseContext, "/cbss/standing", query)

    async def releases(self, start: int) -> tuple[Release, ...]:
        """A page, in the order of their first receipts."""
        return await self._ledger.get(tuple[Release, ...], f"/cbss/releases/{start}")

    async def challenge(self, release_id: Digest, proxy_id: ProxyId) -> Challenge | None:
        return await self._ledger.get_optional(Challenge, f"/cbss/challenges/{release_id}/{proxy_id}")
