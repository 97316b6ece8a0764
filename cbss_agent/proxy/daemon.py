"""A running proxy."""

import logging
import socket
from contextlib import closing
from functools import partial
from pathlib import Path

import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import Locator
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import ProxyStatus, RegisterProxy
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.memory import forbid_core_dumps
from cbfs.errors import CbfsError, UnavailableError
from cbfs.immutable import immutable
from cbfs.secrets import proxy_protocol
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.secrets.proxy_protocol import REPLY, REQUEST, Done, Refusal, Reply, Request, Vitals
from cbfs.tasks import task_group
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.limits import CALLER, PeerLimits
from cbfs.transport.server import serve
from cbss_agent.proxy.admission import Admission
from cbss_agent.proxy.audit_log import AuditLog
from cbss_agent.proxy.context import ProxyContext
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.ledger_watcher import LedgerWatcher
from cbss_agent.proxy.receipts import ReceiptSender
from cbss_agent.proxy.served_log import ServedLog
from cbss_agent.proxy.shares import SHARE, ShareStore
from cbss_agent.proxy.signing import Signer

log = logging.getLogger(__name__)
CERTIFICATE_FILE = "tls.pem"


@immutable
class ProxySettings:
    data_directory: Path
    keys: ProxyKeys
    advertised_host: str
    network: Network
    locate_ledger: Locator
    limits: PeerLimits | None = None


class ProxyService:
    def __init__(self, context: ProxyContext, nursery: trio.Nursery) -> None:
        self.context = context
        self._admission = Admission()
        self.signer = Signer(context, self._admission)
        self.receipts = ReceiptSender(context)
        self.watch = LedgerWatcher(context, self.receipts, self.signer.excuse, nursery)

    async def handle(self, frame: bytes) -> bytes:
        try:
            self._admission.admit_call(CALLER.get(), trio.current_time())
            return REPLY.dump(await self._answer(REQUEST.load(bytes(frame))))
        except CbfsError as error:
            return REPLY.dump(Refusal(error.code, str(error)))
        except OSError as error:
            log.error("the disk failed: %s", error)
            return REPLY.dump(Refusal(UnavailableError.code, f"its disk failed: {error.strerror}"))

    async def _answer(self, request: Request) -> Reply:
        match request:
            case proxy_protocol.PartialSign(signed):
                try:
                    return await self.signer.answer(signed)
                finally:
                    self.receipts.note_new()
            case proxy_protocol.FetchDeal():
                return self.watch.deal(request)
            case proxy_protocol.Health():
                return Vitals(len(self.context.shares.held(SHARE)), self.context.served.count_unsent())
            case proxy_protocol.Nudge():
                self.watch.nudge()
            case proxy_protocol.SendReceipts():
                await self.receipts.send_all()
        return Done()


async def _register(context: ProxyContext, endpoint: Endpoint) -> None:
    """A proxy that has left stays out until its operator registers it again."""
    listed = (each.proxy for each in await context.chain.proxies())
    known = next((proxy for proxy in listed if proxy.proxy_id == context.keys.proxy_id), None)
    if known is None or (known.endpoint != endpoint and known.status is not ProxyStatus.GONE):
        stake = known.stake if known else context.parameters.min_proxy_stake
        await context.ledger.submit(RegisterProxy(context.keys.hpke_secret.public_key, endpoint, stake))


async def run_proxy(
    settings: ProxySettings,
    udp: socket.socket,
    *,
    clock: Clock = wall_clock,
    task_status: trio.TaskStatus[ProxyService] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled. It counts as started once the ledger lists it at this socket."""
    forbid_core_dumps()
    directory, keys = settings.data_directory, settings.keys
    certificate = Certificate.load_or_create(directory / CERTIFICATE_FILE)
    identity = Identity(keys.wallet, keys.delegated, settings.network, clock=clock)
    async with LedgerClient.open(settings.locate_ledger, identity, clock) as ledger:
        parameters = await ledger.parameters()
        with closing(ServedLog(directory)) as served:
            async with task_group() as nursery:
                shares, audit = ShareStore(directory, keys.wallet), AuditLog(directory, clock)
                context = ProxyContext(
                    keys, parameters, ledger, SecretsLedger(ledger), ProxyPool(nursery), shares, served, audit
                )
                service = ProxyService(context, nursery)
                await nursery.start(partial(serve, udp, certificate, service.handle, limits=settings.limits))
                await _register(
                    context, Endpoint(settings.advertised_host, udp.getsockname()[1], certificate.fingerprint)
                )
                nursery.start_soon(service.watch.run)
                nursery.start_soon(service.receipts.run)
                task_status.started(service)
