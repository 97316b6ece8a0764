"""Running a proxy, and its operator's commands."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.invitations import transfer_all
from appliance.cluster.servers.foreground import Started, run_service
from appliance.cluster.servers.member import Member, limits_of, locking_directory
from appliance.cluster.settings.configuration import Configuration
from cbfs.chain.client import LedgerClient
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import DeregisterProxy, ListedProxy, Proxy, ProxyStatus, RegisterProxy
from cbfs.errors import NotFoundError
from cbfs.home.connection import keep_ledgers_current
from cbfs.ids import Address
from cbfs.metrics import Sample
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.secrets.proxy_protocol import Nudge
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint, parse_address
from cbfs.transport.server import bind
from cbss_agent.proxy.daemon import CERTIFICATE_FILE, ProxyService, ProxySettings, run_proxy
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.shares import NOTES, SHARE

_NUDGE_TIMEOUT = 2.0


async def nudge_all(ledger: LedgerClient) -> None:
    proxies = [each.proxy for each in await SecretsLedger(ledger).proxies()]
    async with background_tasks() as nursery:
        await ProxyPool(nursery).tell_all(proxies, Nudge(), _NUDGE_TIMEOUT)


def _samples(service: ProxyService) -> Iterator[Sample]:
    context = service.context
    yield Sample("cbfs_proxy_shares", "Shares held", len(context.shares.held(SHARE)))
    yield Sample("cbfs_proxy_ceremonies", "Ceremonies under way", len(context.shares.held(NOTES)))
    yield Sample("cbfs_proxy_unsent_receipts", "Receipts that the ledger has yet to get", context.served.count_unsent())
    for event, count in dict(context.audit.counts).items():
        yield Sample("cbfs_proxy_events", "Entries in the audit log", count, "counter", {"event": event})


class ProxyOperator(Member):
    def __init__(self, directory: Path, invitation: str | None = None, *, may_create: bool = False) -> None:
        if not may_create and not (directory / "keys").exists():
            raise NotFoundError(f"{printable(directory)} is not a proxy's directory")
        self.keys = ProxyKeys.load_or_create(directory)
        super().__init__(directory, self.keys.wallet, invitation)

    async def _registered(self, ledger: LedgerClient) -> Proxy | None:
        listed = await SecretsLedger(ledger).proxies()
        return next((each.proxy for each in listed if each.proxy.proxy_id == self.keys.proxy_id), None)

    async def _fund(self, ledger: LedgerClient, stake: int = 0) -> None:
        proxy = await self._registered(ledger)
        wanted = stake or (0 if proxy else (await ledger.parameters()).min_proxy_stake)
        await self.top_up_to(wanted - (proxy.stake if proxy else 0))

    async def register(self, address: str, stake: int) -> ListedProxy:
        fingerprint = Certificate.load_or_create(self.directory / CERTIFICATE_FILE).fingerprint
        endpoint = Endpoint(*parse_address(address.removeprefix("quic://")), fingerprint)
        async with self.open_ledger() as ledger:
            await self._fund(ledger, stake)
            await ledger.submit(RegisterProxy(self.keys.hpke_secret.public_key, endpoint, stake))
            return next(
                each for each in await SecretsLedger(ledger).proxies() if each.proxy.proxy_id == self.keys.proxy_id
            )

    async def deregister(self, recipient: Address | None) -> int | None:
        """Returns None while it is unbonding, and after that how much went to the recipient."""
        async with self.open_ledger() as ledger:
            await ledger.submit(DeregisterProxy())
            await nudge_all(ledger)
            proxy = await self._registered(ledger)
            if proxy and proxy.status is not ProxyStatus.GONE:
                return None
            return await transfer_all(ledger, recipient) if recipient else 0

    def serve(self, configuration: Configuration) -> None:
        limits = limits_of(configuration)
        settings = ProxySettings(self.directory, self.keys, configuration.advertise, self.network, self.ledgers, limits)

        async def main(task_status: trio.TaskStatus[Started]) -> None:
            with bind(*configuration.listen) as udp:
                async with self.open_ledger() as ledger, background_tasks() as nursery:
                    await self._fund(ledger)
                    service = await nursery.start(run_proxy, settings, udp)
                    message = f"proxy {self.keys.proxy_id.short} is serving"
                    task_status.started(Started(message, partial(_samples, service)))
                    await keep_ledgers_current(self.home, ledger)

        with locking_directory(self.directory):
            run_service(configuration, main)
