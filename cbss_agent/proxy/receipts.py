"""Sending receipts, each after a short random delay, and again after an outage or a restart."""

import logging
import random

import trio

from cbfs import tags
from cbfs.chain.secrets.releases import SubmitReleaseReceipt
from cbfs.crypto.threshold import curve
from cbfs.errors import CbfsError, ConflictError, NotFoundError, UnavailableError
from cbss_agent.proxy.context import ProxyContext
from cbss_agent.proxy.served_log import UnsentReceipt

log = logging.getLogger(__name__)
_RETRY_DELAY = 2.0


class ReceiptSender:
    def __init__(self, context: ProxyContext) -> None:
        self._context = context
        self._waiting = trio.Event()
        self._waiting.set()
        self._sending = trio.Lock()

    def note_new(self) -> None:
        self._waiting.set()

    async def run(self) -> None:
        while True:
            await self._waiting.wait()
            await trio.sleep(random.uniform(0, self._context.parameters.receipt_jitter_ms / 1000))
            self._waiting = trio.Event()
            try:
                await self.send_all()
            except (CbfsError, OSError) as error:
                log.warning("receipts could not be sent: %s", error)
                await trio.sleep(_RETRY_DELAY)
                self._waiting.set()

    def _receipt(self, served: UnsentReceipt) -> SubmitReleaseReceipt:
        if (share := self._context.shares.share(served.ceremony_id)) is None:
            raise NotFoundError("the share that served it is gone")
        message = curve.hash_to_g1(served.request.hash(tags.RELEASE_REQUEST), tags.RELEASE_RECEIPT)
        signed = self._context.sign(tags.RELEASE_RECEIPT, served, curve.sign(share, message))
        return SubmitReleaseReceipt(served.request, signed)

    async def send_all(self) -> None:
        context = self._context
        async with self._sending:
            for release_id, served in context.served.unsent().items():
                try:
                    await context.ledger.submit(self._receipt(served))
                except UnavailableError:
                    raise
                except ConflictError:
                    pass
                except CbfsError as error:
                    context.audit.write("receipt refused", release=release_id, reason=error)
                await trio.to_thread.run_sync(context.served.mark_sent, release_id)
