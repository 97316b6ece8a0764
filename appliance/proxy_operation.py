"""Running a proxy of one's own, and looking at everyone's."""

import signal
from pathlib import Path

import trio

from appliance.cluster.plan import Plan
from appliance.connection import connect, ledgers_of, network_of
from appliance.daemons.keeper import configure_process
from appliance.governance import submit_as
from appliance.home import Home
from appliance.startup import Say
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Transfer
from cbfs.errors import InvalidError, NotFoundError
from cbfs.local.messages import Message
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint, parse_address
from cbfs.transport.server import bind
from cbss_agent.chain.client import SecretsLedger
from cbss_agent.chain.committees import DeregisterProxy, Proxy, ProxyId, ProxyStatus, RegisterProxy
from cbss_agent.proxy.daemon import CERTIFICATE_FILE, ProxySettings, run_proxy
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.pool import ProxyPool
from cbss_agent.proxy.protocol import Nudge

_TIMEOUT = 2.0


async def survey(home: Home, ledger: LedgerClient) -> list[Message]:
    plan, listed = Plan(home), await SecretsLedger(ledger).proxies()
    places = {entry.get("proxy_id"): index for index, entry in enumerate(plan.proxies)}
    async with background_tasks() as nursery:
        vitals = await ProxyPool(nursery).answering([each.proxy for each in listed], _TIMEOUT)
    rows = []
    for each in sorted(listed, key=lambda each: places.get(str(each.proxy.proxy_id), len(places))):
        proxy, place = each.proxy, places.get(str(each.proxy.proxy_id))
        waiting = "unhealthy" if proxy.unhealthy_since is not None else "soaking"
        row = {
            "proxy_id": str(proxy.proxy_id),
            "operator": str(proxy.operator),
            "address": proxy.endpoint.address,
            "status": waiting
            if proxy.status is ProxyStatus.ACTIVE and not each.eligible
            else proxy.status.name.lower(),
            "answers": proxy in vitals,
            "health_bps": proxy.health_bps,
            "flagged_for_review": each.flagged_for_review,
            "stake": proxy.stake,
            "committees": each.committees,
            "shares": vitals[proxy].shares if proxy in vitals else None,
        }
        rows.append(row | ({} if place is None else {"data_dir": str(plan.proxy_directory(place))}))
    return rows


async def nudge_all(ledger: LedgerClient) -> None:
    async with background_tasks() as nursery:
        await ProxyPool(nursery).tell_all(
            [each.proxy for each in await SecretsLedger(ledger).proxies()], Nudge(), _TIMEOUT
        )


class ProxyOperator:
    """A proxy has a wallet of its own, which the user's account funds."""

    def __init__(self, home: Home, directory: str) -> None:
        self._home = home
        self._directory = Path(directory).absolute()

    async def _registered(self, ledger: LedgerClient, keys: ProxyKeys) -> Proxy | None:
        listed = await SecretsLedger(ledger).proxies()
        return next((each.proxy for each in listed if each.proxy.proxy_id == keys.proxy_id), None)

    async def _fund(self, keys: ProxyKeys, stake: int | None) -> None:
        async with connect(self._home) as client:
            ledger = client.ledger
            proxy, account = await self._registered(ledger, keys), await ledger.account(keys.wallet.address)
            wanted = stake or (0 if proxy else (await ledger.parameters()).min_proxy_stake)
            if (lacking := wanted - (proxy.stake if proxy else 0) - (account.balance if account else 0)) > 0:
                await ledger.submit(Transfer(keys.wallet.address, lacking))

    def register(self, address: str, stake: int) -> ProxyId:
        host, port = parse_address(address.removeprefix("quic://"))
        keys = ProxyKeys.load_or_create(self._directory)
        endpoint = Endpoint(host, port, Certificate.load_or_create(self._directory / CERTIFICATE_FILE).fingerprint)
        trio.run(self._fund, keys, stake)
        trio.run(submit_as, self._home, keys.wallet, RegisterProxy(keys.hpke_secret.public_key, endpoint, stake))
        return keys.proxy_id

    def deregister(self) -> int:
        """Returns how much has come back to the user's account, which is nothing until the unbonding has ended."""
        if not (self._directory / "keys").exists():
            raise NotFoundError(f"{printable(self._directory)} is not a proxy's directory")
        keys = ProxyKeys.load_or_create(self._directory)

        async def run() -> int:
            await submit_as(self._home, keys.wallet, DeregisterProxy())
            async with connect(self._home) as client:
                proxy, account = (
                    await self._registered(client.ledger, keys),
                    await client.ledger.account(keys.wallet.address),
                )
                if not (proxy and proxy.status is ProxyStatus.GONE and account):
                    return 0
                await submit_as(
                    self._home, keys.wallet, Transfer(await client.ledger.credentials.account(), account.balance)
                )
                return account.balance

        return trio.run(run)

    def serve(self, listen: str, advertised: str | None, say: Say) -> None:
        host, port = parse_address(listen)
        if advertised is None and host in ("0.0.0.0", "::"):
            raise InvalidError(f"others cannot reach a proxy at {host}; add --advertise HOST")
        configure_process()
        keys = ProxyKeys.load_or_create(self._directory)
        settings = ProxySettings(
            self._directory, keys, advertised or host, network_of(self._home), lambda: ledgers_of(self._home)
        )

        async def run() -> None:
            with bind(host, port) as udp, trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
                await self._fund(keys, None)
                async with background_tasks() as nursery:
                    await nursery.start(run_proxy, settings, udp)
                    say(f"Proxy {keys.proxy_id.short} is serving.")
                    await anext(signals)

        trio.run(run)
