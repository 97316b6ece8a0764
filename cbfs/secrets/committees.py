"""Asking for release keys and resharings, and waiting for the proxies to make them."""

from collections.abc import Sequence
from contextlib import suppress

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.secrets.ceremonies import Board, Phase
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import (
    AccountScope,
    ExpireDkgPending,
    ProxyId,
    ProxyStatus,
    ReleaseKey,
    RequestAccountDkg,
    RequestReshare,
    Scope,
)
from cbfs.chain.secrets.transcript import Transcript
from cbfs.errors import ConflictError, NotFoundError, UnavailableError
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.secrets.proxy_protocol import Nudge, SendReceipts
from cbfs.tasks import background_tasks

_POLL_INTERVAL = 0.05
_OVERDUE_BLOCKS = 5
_OVERDUE_BLOCKS_IF_ALIVE = 120


class Committees:
    def __init__(self, ledger: LedgerClient) -> None:
        self._ledger = ledger
        self._chain = SecretsLedger(ledger)

    async def account_key(self) -> ReleaseKey:
        scope = AccountScope(await self._ledger.credentials.account())
        if key := await self._chain.release_key(scope):
            return key
        with suppress(ConflictError, NotFoundError):
            await self._ledger.submit(ExpireDkgPending(scope))
        with suppress(ConflictError):
            await self._ledger.submit(RequestAccountDkg())
        return await self.made(scope, 1)

    async def reshare(self, scope: Scope, members: Sequence[ProxyId] = ()) -> ReleaseKey:
        old = await self._chain.release_key(scope)
        chosen = tuple(members) or (await self._responsive_committee(old) if old else ())
        await self._ledger.submit(RequestReshare(scope, chosen))
        return await self.made(scope, old.committee.epoch + 1 if old else 1)

    async def _responsive_committee(self, key: ReleaseKey) -> tuple[ProxyId, ...]:
        """Returns a committee with spares for the members that do not answer, or nothing to let the ledger choose."""
        async with background_tasks() as nursery:
            eligible = [each.proxy for each in await self._chain.proxies() if each.eligible]
            answering = [proxy.proxy_id for proxy in await ProxyPool(nursery).answering(eligible)]
        staying = [member for member in key.committee.members if member in answering]
        chosen = [*staying, *(each for each in answering if each not in staying)][: key.size]
        return tuple(chosen) if len(staying) < len(chosen) == key.size else ()

    async def made(self, scope: Scope, epoch: int) -> ReleaseKey:
        """Waits for the key while its ceremony makes progress. A stuck ceremony resumes when its members return."""
        async with background_tasks() as nursery:
            pool, nudged_at = ProxyPool(nursery), None
            while board := await self._chain.board(scope):
                if board.ceremony.terms.epoch > epoch:
                    break
                if board.height != nudged_at:
                    nudged_at = board.height
                    nursery.start_soon(pool.tell_all, board.proxies, Nudge())
                    await self._check_progress(board, pool)
                await trio.sleep(_POLL_INTERVAL)
        key = await self._chain.release_key(scope)
        if key is None or key.committee.epoch < epoch:
            raise UnavailableError("the proxies could not agree on a key; see `cbfs proxy status`, and try again")
        return key

    async def _check_progress(self, board: Board, pool: ProxyPool) -> None:
        """Raises if the ceremony is stuck. Members that are late but still answer are given longer."""
        ceremony, overdue = board.ceremony, board.height - board.ceremony.phase_ends
        if overdue <= _OVERDUE_BLOCKS:
            return
        said = Transcript(ceremony.terms, board.statements).said[min(ceremony.phase, Phase.SIGN)]
        silent = [each for each in ceremony.terms.participants if each not in said]
        if overdue <= _OVERDUE_BLOCKS_IF_ALIVE:
            alive = await pool.answering(proxy for proxy in board.proxies if proxy.proxy_id in silent)
            if len(said) + len(alive) >= ceremony.terms.threshold:
                return
            silent = [each for each in silent if all(each != proxy.proxy_id for proxy in alive)]
        if (now := await self._chain.board(ceremony.terms.scope)) and now.statements == board.statements:
            raise UnavailableError(
                f"making the key needs {ceremony.terms.threshold} proxies, and these do not take part: "
                f"{', '.join(each.short for each in silent)}; see `cbfs proxy status`"
            )

    async def collect_receipts(self) -> None:
        """Has proxies send their receipts now: the ledger refuses them once the secret is deleted or restricted."""
        serving = [each.proxy for each in await self._chain.proxies() if each.proxy.status is not ProxyStatus.GONE]
        async with background_tasks() as nursery:
            pool = ProxyPool(nursery)
            await pool.tell_all(await pool.answering(serving), SendReceipts())
