"""The embedded cluster's proxies.

Their keys are sealed under one that comes from the wallet. Otherwise a copy of this one disk would hold every
share, and open every secret without the passphrase.
"""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import trio

from appliance.cluster.embedded.plan import DEFAULT_PROXIES, HOST, MAX_PROXIES, Plan
from appliance.cluster.embedded.server_tasks import ServerTasks
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import Locator
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import ListedProxy, ProxyStatus, VouchForProxy
from cbfs.crypto.keys import SecretKey
from cbfs.errors import InvalidError, NotFoundError
from cbfs.ids import Address
from cbfs.tasks import task_group
from cbfs.transport.limits import PeerLimits
from cbss_agent.proxy.daemon import ProxyService, ProxySettings, run_proxy
from cbss_agent.proxy.keys import ProxyKeys


def count_staying(plan: Plan, listed: Iterable[ListedProxy]) -> int:
    """Counts the proxies that are not leaving. One that has no id yet is about to start."""
    staying = {str(each.proxy.proxy_id) for each in listed if each.proxy.status < ProxyStatus.UNBONDING}
    return sum("proxy_id" not in entry or entry["proxy_id"] in staying for entry in plan.proxies)


class EmbeddedProxies:
    def __init__(
        self,
        plan: Plan,
        network: Network,
        locate_ledger: Locator,
        operator: LedgerClient,
        admit: Callable[[Address], Awaitable[None]],
        nursery: trio.Nursery,
    ) -> None:
        self.members = ServerTasks[ProxyService](nursery, plan.host)
        self.sealing_key: SecretKey | None = None
        self._plan = plan
        self._limits = None if plan.host == HOST else PeerLimits()
        self._network = network
        self._locate_ledger = locate_ledger
        self._operator = operator
        self._admit = admit
        self._changing = trio.Lock()

    async def unlock(self, sealing_key: SecretKey) -> None:
        """Starts the proxies, and creates them if the cluster has none yet."""
        async with self._changing:
            if self.sealing_key is None:
                self.sealing_key = sealing_key
                try:
                    await self._grow(len(self._plan.proxies) or DEFAULT_PROXIES)
                except BaseException:
                    self.sealing_key = None
                    raise

    async def grow(self, count: int) -> None:
        """Proxies that have left or are leaving do not count."""
        async with self._changing:
            staying = count_staying(self._plan, await SecretsLedger(self._operator).proxies())
            if not staying <= count <= MAX_PROXIES:
                raise InvalidError(f"the embedded cluster can have {staying} to {MAX_PROXIES} proxies")
            await self._grow(len(self._plan.proxies) + count - staying)

    async def _grow(self, count: int) -> None:
        self._plan.proxies += [{"port": 0} for _ in range(count - len(self._plan.proxies))]
        async with task_group() as starting:
            for index, entry in enumerate(self._plan.proxies):
                if not entry.get("stopped"):
                    starting.start_soon(self._start, index)
        self._plan.save()

    async def _start(self, index: int) -> None:
        if index in self.members.running:
            return
        directory, entry = self._plan.proxy_directory(index), self._plan.proxies[index]
        keys = ProxyKeys.load_or_create(directory, self.sealing_key)
        await self._admit(keys.wallet.address)
        settings = ProxySettings(
            directory, keys, self._plan.advertised_host, self._network, self._locate_ledger, self._limits
        )
        await self.members.start(index, entry, partial(run_proxy, settings))
        if "proxy_id" not in entry:
            await self._operator.submit(VouchForProxy(keys.proxy_id))
            entry["proxy_id"] = str(keys.proxy_id)

    def index_of(self, proxy_id: str) -> int:
        for index, entry in enumerate(self._plan.proxies):
            if entry.get("proxy_id") == proxy_id:
                return index
        raise NotFoundError(f"proxy {proxy_id[:12]} is not one of the embedded cluster's")

    async def set_running(self, index: int, *, running: bool) -> None:
        """A stopped proxy stays stopped across restarts."""
        async with self._changing:
            self._plan.proxies[index]["stopped"] = not running
            if running:
                await self._start(index)
            elif index in self.members.running:
                await self.members.stop(index)
            self._plan.save()
