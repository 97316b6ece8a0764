"""Reports to the ledger the proxies that gave a wrong partial signature or did not answer."""

import logging
from contextlib import suppress

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.secrets.committees import ProxyId
from cbfs.chain.secrets.releases import (
    ExpireLivenessChallenge,
    InvalidPartial,
    SlashProxy,
    SubmitLivenessChallenge,
    authentic_request,
    challenge_hash,
)
from cbfs.chain.signed import Signed
from cbfs.crypto.wallet import Wallet
from cbfs.errors import CbfsError, ConflictError
from cbss_agent.release.collector import PartialCollector

log = logging.getLogger(__name__)


class Complaints:
    def __init__(self, nursery: trio.Nursery, ledger: LedgerClient, wallet: Wallet) -> None:
        self._nursery = nursery
        self._ledger = ledger
        self._wallet = wallet
        self._challenged: set[ProxyId] = set()

    def consider(self, request: Signed, collector: PartialCollector) -> None:
        if not collector.partials:
            # If every proxy failed, the fault is probably this machine's network or the request.
            return
        for proxy_id, response in collector.wrong_responses.items():
            log.warning("proxy %s gave a wrong partial signature, and is being reported", proxy_id.short)
            self._nursery.start_soon(self._accuse, SlashProxy(proxy_id, InvalidPartial(request, response)))
        for proxy_id in collector.silent - self._challenged:
            self._challenged.add(proxy_id)
            self._nursery.start_soon(self._challenge, request, proxy_id)

    async def _accuse(self, instruction: SlashProxy) -> None:
        try:
            with suppress(ConflictError):
                await self._ledger.submit(instruction)
        except CbfsError as error:
            log.warning("the ledger did not take the evidence: %s", error)

    async def _challenge(self, request: Signed, proxy_id: ProxyId) -> None:
        """Sleeps a second for each block. If the ledger was stopped meanwhile, it refuses the challenge as early."""
        try:
            with suppress(CbfsError):
                parameters = await self._ledger.parameters()
                await trio.sleep(parameters.min_challenge_delay + 1)
                signature = self._wallet.sign(challenge_hash(request, proxy_id))
                await self._ledger.submit(SubmitLivenessChallenge(request, proxy_id, signature))
                await trio.sleep(parameters.liveness_response_blocks + 2)
                await self._ledger.submit(ExpireLivenessChallenge(authentic_request(request).release_id, proxy_id))
        finally:
            self._challenged.remove(proxy_id)
