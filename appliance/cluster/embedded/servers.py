"""Runs the embedded cluster: the same ledger, relay and proxy daemons as a real one, side by side."""

import os
import shutil
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.embedded.genesis import ensure_ledger
from appliance.cluster.embedded.plan import DEFAULT_RELAYS, HOST, MAX_RELAYS, Plan
from appliance.cluster.embedded.proxies import EmbeddedProxies
from appliance.cluster.embedded.server_tasks import ServerTasks, on_port_if_free
from appliance.cluster.servers import ledger
from cbfs.auth.credentials import Identity
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Transfer
from cbfs.crypto.signing import SigningKey
from cbfs.errors import InvalidError
from cbfs.home.layout import Home
from cbfs.ids import Address
from cbfs.local.messages import Message
from cbfs.local.streams import Operation
from cbfs.tasks import background_tasks, task_group
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.limits import PeerLimits
from ledger.http import server
from ledger.log.etcd import EtcdSettings
from ledger.node import LedgerNode
from relay.daemon import RelaySettings, RunningRelay, run_relay
from relay.keys import RelayKeys
from relay.shards import ShardStore

_WELCOME_BALANCE = 10**12


class EmbeddedCluster:
    def __init__(
        self, plan: Plan, node: LedgerNode, endpoint: Endpoint, operator: LedgerClient, nursery: trio.Nursery
    ) -> None:
        self.node = node
        self.endpoint = endpoint
        self.stores: dict[int, ShardStore] = {}
        self._plan = plan
        self.operator = operator
        self._relays = ServerTasks[ShardStore](nursery, plan.host)
        self.relays: dict[int, RunningRelay] = {}
        self.proxies = EmbeddedProxies(plan, node.genesis.network, lambda: [endpoint], operator, self.admit, nursery)
        self._admitting = trio.Lock()
        self._growing = trio.Lock()

    @classmethod
    @asynccontextmanager
    async def open(cls, home: Home, *, uptime: Callable[[], float] | None = None) -> AsyncIterator["EmbeddedCluster"]:
        plan = Plan(home)
        wallet = ensure_ledger(home, plan)
        etcd = plan.etcd and EtcdSettings(tuple(plan.etcd["urls"]), *(each and Path(each) for each in plan.etcd["tls"]))
        # Other machines know the ledger by its port, and would not find it on another.
        listen = partial(on_port_if_free, server.listen) if plan.host == HOST else partial(server.listen, plan.host)
        with listen(plan.ledger_port) as listener:
            plan.ledger_port = listener.getsockname()[1]
            running = ledger.running(plan.ledger_directory, listener, plan.advertised_host, etcd or None, home, uptime)
            async with running as (node, endpoint):
                identity = Identity(wallet, SigningKey.random(), node.genesis.network)
                async with LedgerClient.open(lambda: [endpoint], identity) as operator, background_tasks() as members:
                    cluster = cls(plan, node, endpoint, operator, members)
                    await cluster._run_relays(0 if plan.relays else DEFAULT_RELAYS)
                    yield cluster

    async def admit(self, address: Address) -> None:
        """Opens an account, which makes its holder a member."""
        async with self._admitting:
            if await self.operator.account(address) is None:
                await self.operator.submit(Transfer(address, _WELCOME_BALANCE))

    async def grow(self, count: int) -> None:
        """Relays that are drained or draining do not count."""
        async with self._growing:
            active = set(map(str, await self.operator.active_relays()))
            staying = sum("node_id" not in entry or entry["node_id"] in active for entry in self._plan.relays)
            if not staying <= count <= MAX_RELAYS:
                raise InvalidError(f"the embedded cluster can have {staying} to {MAX_RELAYS} relays")
            await self._run_relays(count - staying)

    async def _run_relays(self, new: int) -> None:
        self._plan.relays += [{"port": 0} for _ in range(new)]
        async with task_group() as starting:
            for index in set(range(len(self._plan.relays))) - self._relays.running.keys():
                starting.start_soon(self.start_relay, index)
        self._plan.save()

    async def start_relay(self, index: int) -> None:
        directory, entry = self._plan.relay_directory(index), self._plan.relays[index]
        keys = RelayKeys.load_or_create(directory)
        await self.admit(keys.wallet.address)
        capacity = shutil.disk_usage(directory).total
        # On loopback every client has one address, and all of them are this user's.
        limits, network = None if self._plan.host == HOST else PeerLimits(), self.node.genesis.network
        settings = RelaySettings(
            directory, self._plan.advertised_host, capacity, network, lambda: [self.endpoint], limits=limits
        )
        entry["node_id"] = str(keys.node_id)
        self.stores[index] = await self._relays.start(
            index, entry, partial(run_relay, settings, observe=partial(self.relays.__setitem__, index))
        )

    async def stop_relay(self, index: int) -> None:
        await self._relays.stop(index)

    def operations(self) -> dict[str, Operation]:
        async def status(_: Message) -> Message:
            usage = {self._plan.relays[index]["node_id"]: store.used_bytes for index, store in self.stores.items()}
            return {"pid": os.getpid(), "used_bytes": usage}

        async def admit(arguments: Message) -> Message:
            await self.admit(Address.parse(arguments["account"]))
            return {}

        async def grow(arguments: Message) -> Message:
            await self.grow(arguments["relays"])
            return {}

        async def grow_proxies(arguments: Message) -> Message:
            await self.proxies.grow(arguments["proxies"])
            return {}

        async def run_proxy(arguments: Message) -> Message:
            await self.proxies.set_running(self.proxies.index_of(arguments["proxy_id"]), running=arguments["running"])
            return {}

        return {"status": status, "admit": admit, "grow": grow, "grow_proxies": grow_proxies, "run_proxy": run_proxy}
