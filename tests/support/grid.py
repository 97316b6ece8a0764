"""The embedded cluster inside a test's own event loop: real sockets, real tokens, real LMDB."""

import math
import shutil
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import trio

from appliance.cluster.embedded.genesis import ensure_ledger
from appliance.cluster.embedded.plan import DEFAULT_RELAYS, Plan
from appliance.cluster.embedded.servers import EmbeddedCluster
from cbfs.auth.credentials import Identity
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.home.layout import Home
from cbfs.tasks import task_group
from cbfs.volume.client import open_client
from ledger.genesis import Genesis
from ledger.log.entries import Tick
from ledger.node import GENESIS_FILE
from relay.daemon import send_heartbeat
from relay.keys import RelayKeys

_BALANCE = 10**12


class Uptime:
    """The ledger's clock, which runs as usual and can also jump."""

    def __init__(self):
        self.skipped = 0

    def __call__(self):
        return time.monotonic() + self.skipped


class Grid:
    def __init__(self, home, cluster, uptime=None, wallet=None):
        self.uptime = uptime
        self.stopped = set()
        self.home = home
        self.cluster = cluster
        self.network = cluster.node.genesis.network
        self.wallet = wallet or Wallet.random()
        self.key = SigningKey.random()
        self.identity = Identity(self.wallet, self.key, self.network)
        self.client = None

    def connect(self, credentials):
        return open_client(lambda: [self.cluster.endpoint], credentials)

    async def new_member(self):
        identity = Identity(Wallet.random(), SigningKey.random(), self.network)
        await self.cluster.admit(identity.address)
        return identity

    def shards(self, index):
        return self.home.cluster / f"relay-{index + 1}" / "shards"

    def shard_files(self, index):
        return [path for path in self.shards(index).rglob("*") if path.is_file()]

    def wipe(self, *indices):
        for index in indices:
            shutil.rmtree(self.shards(index))

    async def stop(self, *indices):
        for index in indices:
            await self.cluster.stop_relay(index)
            self.stopped.add(index)

    async def start(self, *indices):
        for index in indices:
            await self.cluster.start_relay(index)
            self.stopped.discard(index)

    def running(self):
        return sorted(self.cluster.relays.keys() - self.stopped)

    def context(self, index):
        return self.cluster.relays[index].context

    def index_of(self, node_id):
        return next(index for index in self.cluster.relays if self.context(index).node_id == node_id)

    def count(self, name):
        return sum(relay.context.counts[name] for relay in self.cluster.relays.values())

    def stored_bytes(self):
        return sum(path.stat().st_size for index in self.running() for path in self.shard_files(index))

    async def advance(self, blocks):
        """The relays that are running have kept up their heartbeats meanwhile."""
        self.uptime.skipped += blocks
        for index in self.running():
            await send_heartbeat(self.context(index))
        await trio.to_thread.run_sync(self.cluster.node.submit, Tick())

    async def upkeep(self, *indices):
        """One round on each of these relays, or on all that are running, side by side."""
        for index in self.running():
            # Just after a client's request, a round would rest for nine tenths of its time.
            self.context(index).pacer._busy_until = -math.inf
        async with task_group() as nursery:
            for index in indices or self.running():
                nursery.start_soon(self.cluster.relays[index].upkeep.round)


def write_parameters(home, parameters):
    home.prepare()
    home.parameters_file.write_text("".join(f"{name} = {value}\n" for name, value in parameters.items()))


def _found_with_accounts(home, owner):
    """Accounts that are in the genesis save a transaction each."""
    plan = Plan(home)
    if not (path := plan.ledger_directory / GENESIS_FILE).exists():
        ensure_ledger(home, plan)
        relays = [RelayKeys.load_or_create(plan.relay_directory(index)).wallet for index in range(DEFAULT_RELAYS)]
        genesis, balances = Genesis.parse(path.read_bytes()), {each.address: _BALANCE for each in (owner, *relays)}
        replace(genesis, balances=genesis.balances | balances).save(path)


@asynccontextmanager
async def open_grid(path, wallet=None, **parameters):
    home, uptime, wallet = Home(path), Uptime(), wallet or Wallet.random()
    write_parameters(home, parameters)
    _found_with_accounts(home, wallet)
    async with EmbeddedCluster.open(home, uptime=uptime) as cluster:
        grid = Grid(home, cluster, uptime, wallet)
        async with grid.connect(grid.identity) as grid.client:
            yield grid
