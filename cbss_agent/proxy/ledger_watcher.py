"""Watching the ledger: ceremonies to join or to ask for, shares to erase, and challenges to answer."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress

import trio

from cbfs.chain.secrets.ceremonies import DutyQuery, Terms
from cbfs.chain.secrets.committees import CeremonyId, RequestReshare
from cbfs.chain.secrets.releases import Excuse, ExpireLivenessChallenge, LivenessChallengeResponse
from cbfs.chain.signed import Signed
from cbfs.clock import wall_clock
from cbfs.errors import AuthError, CbfsError, ConflictError, NotFoundError
from cbfs.ids import Digest
from cbfs.rate import RateLimiter
from cbfs.secrets.proxy_protocol import FetchDeal, Nudge
from cbss_agent.proxy.ceremony_driver import CeremonyDriver
from cbss_agent.proxy.context import ProxyContext
from cbss_agent.proxy.receipts import ReceiptSender
from cbss_agent.proxy.shares import NOTES, SHARE

log = logging.getLogger(__name__)
_MIN_PAUSE = 0.02
_PRUNE_INTERVAL = 3600.0


class LedgerWatcher:
    def __init__(
        self, context: ProxyContext, receipts: ReceiptSender, excuse: Callable[[Digest], Excuse], nursery: trio.Nursery
    ) -> None:
        self._context = context
        self._receipts = receipts
        self._excuse = excuse
        self._nursery = nursery
        self._drivers: dict[CeremonyId, CeremonyDriver] = {}
        self._woken = trio.Event()
        self._asked_at: dict[object, int] = {}
        self._wakings = RateLimiter[None](5, 200)
        self._is_nudge_waiting = False
        self._pruned_at = -math.inf

    def nudge(self) -> None:
        """Anyone may nudge, and each costs a ledger call. Those over the rate limit are merged and delayed."""
        if self._is_nudge_waiting:
            return
        if self._wakings.allow(None, trio.current_time()):
            self.wake()
        else:
            self._is_nudge_waiting = True
            self._nursery.start_soon(self._wake_in_turn)

    async def _wake_in_turn(self) -> None:
        await trio.sleep(self._wakings.seconds_until_allowed(None, trio.current_time()))
        self._wakings.allow(None, trio.current_time())
        self._is_nudge_waiting = False
        self.wake()

    def wake(self) -> None:
        self._woken.set()
        for driver in self._drivers.values():
            driver.wake()

    def deal(self, request: FetchDeal) -> Signed:
        driver = self._drivers.get(request.ceremony_id)
        if driver and driver.participant and (signed := driver.participant.deal_for(request.member)):
            return signed
        raise NotFoundError("it has dealt nothing to that member in that ceremony")

    async def run(self) -> None:
        while True:
            self._woken = trio.Event()
            try:
                await self._round()
            except (CbfsError, OSError) as error:
                log.warning("the proxy could not poll the ledger or act on it: %s", error)
            await trio.sleep(_MIN_PAUSE)
            with trio.move_on_after(self._context.parameters.proxy_poll_ms / 1000):
                await self._woken.wait()

    async def _round(self) -> None:
        context = self._context
        duties = await context.chain.duties(DutyQuery(context.keys.proxy_id, context.shares.held(SHARE)))
        for ceremony_id in duties.spent:
            await self._receipts.send_all()
            context.shares.erase(ceremony_id, SHARE)
            context.audit.write("share erased", ceremony=ceremony_id)
        open_ones = {terms.ceremony_id: terms for terms in duties.ceremonies}
        for ceremony_id in context.shares.held(NOTES):
            if ceremony_id not in open_ones and ceremony_id not in self._drivers:
                context.shares.finish(ceremony_id)
        if trio.current_time() > self._pruned_at + _PRUNE_INTERVAL:
            self._pruned_at = trio.current_time()
            await trio.to_thread.run_sync(context.shares.prune_finished, wall_clock(), set(open_ones))
        for ceremony_id, terms in open_ones.items():
            if ceremony_id not in self._drivers and not context.shares.is_finished(ceremony_id):
                self._drivers[ceremony_id] = CeremonyDriver(context, terms, self._nursery)
                self._nursery.start_soon(self._drive, terms)
        for challenge in duties.challenges:
            with suppress(ConflictError, NotFoundError):
                if duties.height > challenge.deadline:
                    await context.ledger.submit(ExpireLivenessChallenge(challenge.release_id, challenge.proxy_id))
                else:
                    excuse = self._excuse(challenge.release_id)
                    await context.ledger.submit(LivenessChallengeResponse(challenge.release_id, excuse))
                    context.audit.write("challenge answered", release=challenge.release_id, excuse=excuse.name)
        # A resharing that keeps failing is not asked for again at once.
        retry_before = duties.height - context.parameters.reshare_grace
        self._asked_at = {scope: at for scope, at in self._asked_at.items() if at > retry_before}
        for scope in set(duties.reshares_due) - self._asked_at.keys():
            with suppress(ConflictError, AuthError):
                await context.ledger.submit(RequestReshare(scope))
                self._asked_at[scope] = duties.height
                if board := await context.chain.board(scope):
                    self._nursery.start_soon(context.peers.tell_all, board.proxies, Nudge())

    async def _drive(self, terms: Terms) -> None:
        try:
            await self._drivers[terms.ceremony_id].run()
        except Exception:
            log.exception("ceremony %s failed unexpectedly", terms.ceremony_id)
        else:
            self._woken.set()
        finally:
            del self._drivers[terms.ceremony_id]
