"""Drives this proxy through one ceremony, starting from whichever phase it is in."""

import logging
import math
from contextlib import suppress

import trio

from cbfs.chain.secrets.ceremonies import Board, EndPhase, Phase, PostStatement, Terms
from cbfs.chain.secrets.committees import ExpireDkgPending, Proxy
from cbfs.chain.secrets.transcript import Transcript
from cbfs.chain.signed import Signed
from cbfs.errors import CbfsError, ConflictError, NotFoundError
from cbfs.retry import Backoff
from cbfs.secrets.proxy_pool import SILENCE_TIMEOUT
from cbfs.secrets.proxy_protocol import FetchDeal, Nudge
from cbfs.tasks import task_group
from cbss_agent.proxy.ceremony_participant import Participant, deal
from cbss_agent.proxy.context import ProxyContext

log = logging.getLogger(__name__)
_MIN_WAIT_FOR_DEALS, _BLOCKS_TO_POST = 2.0, 2
_POLL_BACKOFF = Backoff(0.5, 2.0, factor=1.25)
_BLOCKS_FOR_THE_FIRST_SIGNER = 2
_OPEN_TO_LATECOMERS = (Phase.REVIEW, Phase.CHECK, Phase.RECONSTRUCT, Phase.SIGN)


class CeremonyDriver:
    def __init__(self, context: ProxyContext, terms: Terms, nursery: trio.Nursery) -> None:
        self.participant: Participant | None = None
        self._context = context
        self._terms = terms
        self._nursery = nursery
        self._woken = trio.Event()
        self._agreed_at: int | None = None

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> None:
        """Returns once the ledger has closed the ceremony."""
        delays, acted_on = _POLL_BACKOFF.delays(), None
        while True:
            self._woken = trio.Event()
            try:
                board = await self._context.chain.board(self._terms.scope)
                is_open = board is not None and board.ceremony.terms == self._terms
                if acted_on and not (board and is_open and board.ceremony.phase is acted_on.ceremony.phase):
                    self._nursery.start_soon(self._context.peers.tell_all, acted_on.proxies, Nudge())
                if board is None or not is_open:
                    return
                acted_on = None
                if await self._step(board):
                    acted_on, delays = board, _POLL_BACKOFF.delays()
                    continue
            except (ConflictError, NotFoundError):
                # Another participant moved the ceremony on first, or too few have posted for it to move.
                pass
            except (CbfsError, OSError) as error:
                log.warning("a step of ceremony %s failed: %s", self._terms.ceremony_id, error)
            with trio.move_on_after(next(delays)):
                await self._woken.wait()

    def _join(self, board: Board) -> Participant:
        context, terms = self._context, self._terms
        notes = context.shares.notes(terms.ceremony_id)
        if notes is None:
            old_share = context.shares.share(terms.prior.ceremony_id) if terms.prior else None
            keys = {proxy.proxy_id: proxy.hpke_key for proxy in board.proxies}
            has_dealt = context.keys.proxy_id in Transcript(terms, board.statements).said[Phase.COMMIT]
            # Shares of a second polynomial would not fit what it has committed to, and would get it slashed.
            notes = deal(context.keys.wallet, terms, keys, old_share, is_too_late=has_dealt)
            context.shares.save_notes(terms.ceremony_id, notes)
        return Participant(context.keys.wallet, context.keys.hpke_secret, terms, notes)

    async def _step(self, board: Board) -> bool:
        """Returns whether it changed anything on the ledger."""
        ceremony, ledger, phase = board.ceremony, self._context.ledger, board.ceremony.phase
        if phase is Phase.FAILED or board.height > ceremony.deadline:
            await ledger.submit(ExpireDkgPending(self._terms.scope))
            return True
        participant = self.participant = self.participant or self._join(board)
        own, transcript = participant.proxy_id, Transcript(self._terms, board.statements)
        if phase is Phase.AGREED:
            self._keep_share(participant, transcript)
            self._agreed_at = board.height if self._agreed_at is None else self._agreed_at
            is_first = own == transcript.result.new_signatures[0].proxy_id
            if not is_first and board.height < self._agreed_at + _BLOCKS_FOR_THE_FIRST_SIGNER:
                return False
            await ledger.submit(transcript.result)
        elif own not in transcript.said[phase] and (own in ceremony.awaited or self._may_post_late(phase)):
            if phase in _OPEN_TO_LATECOMERS:
                await self._fetch_deals(participant, transcript, board)
            if phase is Phase.SIGN:
                self._keep_share(participant, transcript)
            await ledger.submit(PostStatement(participant.statement(transcript, phase)))
        elif board.height >= ceremony.phase_ends:
            await ledger.submit(EndPhase(self._terms.ceremony_id, phase))
        else:
            return False
        return True

    def _may_post_late(self, phase: Phase) -> bool:
        is_member = self._context.keys.proxy_id in self._terms.members
        return phase is Phase.SIGN or (phase in _OPEN_TO_LATECOMERS and is_member)

    async def _fetch_deals(self, participant: Participant, transcript: Transcript, board: Board) -> None:
        async def fetch(dealer: Proxy) -> None:
            with suppress(CbfsError):
                request = FetchDeal(self._terms.ceremony_id, participant.proxy_id)
                participant.receive(await self._context.peers.call(dealer, request, Signed))

        if lacking := participant.lacks(transcript):
            # A slow dealer must not make this member miss a phase. Once that is overdue, there is none to miss.
            left = board.ceremony.phase_ends - board.height
            wait = min(SILENCE_TIMEOUT, max(_MIN_WAIT_FOR_DEALS, left - _BLOCKS_TO_POST) if left > 0 else math.inf)
            async with task_group() as nursery:
                nursery.cancel_scope.deadline = trio.current_time() + wait
                for dealer in board.proxies:
                    if dealer.proxy_id in lacking:
                        nursery.start_soon(fetch, dealer)
            self._context.shares.save_notes(self._terms.ceremony_id, participant.notes)

    def _keep_share(self, participant: Participant, transcript: Transcript) -> None:
        context, ceremony_id = self._context, self._terms.ceremony_id
        if context.shares.share(ceremony_id) is None and (share := participant.share(transcript)) is not None:
            context.shares.save_share(ceremony_id, share)
            context.audit.write("share stored", ceremony=ceremony_id, epoch=self._terms.epoch)
