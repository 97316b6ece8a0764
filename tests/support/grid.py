"""The embedded cluster inside a test's own event loop: real sockets, real tokens, real LMDB."""

import shutil
from contextlib import asynccontextmanager

from appliance.cluster.embedded import EmbeddedCluster
from appliance.home import Home
from cbfs.auth.credentials import Identity
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.volume.client import Client


class Grid:
    def __init__(self, home, cluster):
        self.home = home
        self.cluster = cluster
        self.network = cluster.node.genesis.network
        self.wallet = Wallet.random()
        self.key = SigningKey.random()
        self.identity = Identity(self.wallet, self.key, self.network)
        self.client = None

    def connect(self, credentials):
        return Client.connect(lambda: [self.cluster.endpoint], credentials)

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

    async def start(self, *indices):
        for index in indices:
            await self.cluster.start_relay(index)


def write_parameters(home, parameters):
    home.prepare()
    home.parameters_file.write_text("".join(f"{name} = {value}\n" for name, value in parameters.items()))


@asynccontextmanager
async def open_grid(path, **parameters):
    home = Home(path)
    write_parameters(home, parameters)
    async with EmbeddedCluster.open(home) as cluster:
        grid = Grid(home, cluster)
        await cluster.admit(grid.identity.address)
        async with grid.connect(grid.identity) as grid.client:
            yield grid
