"""A ledger and its relays, each on a host of its own, and the simulation's direct view of what they hold."""

import os
from types import SimpleNamespace

import trio

from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.chain.records import RelayStatus
from cbfs.errors import CbfsError
from cbfs.ids import ObjectId
from cbfs.transport.endpoint import Endpoint
from ledger.genesis import Genesis
from ledger.http.application import application
from ledger.node import GENESIS_FILE, LedgerNode
from ledger.rules import commits, objects, relay_registry, retention, volumes
from ledger.running_time import RunningTime
from ledger.upkeep import run_upkeep
from relay.daemon import RelaySettings, run_relay
from relay.keys import RelayKeys
from tests.simulation.disk import CAPACITY
from tests.simulation.hosts import Process
from tests.simulation.network import FINGERPRINT, LEDGER_PORT, asgi_handler

NETWORK = Network(7, "simulation")
PARAMETERS = Parameters(repair_check_interval=60, relay_dead_after=120, por_challenge_interval=300)
"""Upkeep is brisk, so that much of it fits into a run. Every window that ends in deletion has its usual length."""
_ENDPOINT = Endpoint("ledger", LEDGER_PORT, FINGERPRINT)
_BALANCE = 10**12


def locate():
    return [_ENDPOINT]


class Ledger:
    def __init__(self, world, accounts):
        self.host = world.new_host("ledger")
        self.process = Process(self.host, "ledger", self._run, (CbfsError, OSError))
        self.node = None
        self.skipped = 0.0
        """Seconds that the ledger is to count as running time, although it was paused to save simulating them."""
        self._world = world
        Genesis(NETWORK, PARAMETERS, dict.fromkeys(accounts, _BALANCE)).save(self.host.disk.path / GENESIS_FILE)

    async def _run(self):
        directory, running_time = self.host.disk.path, RunningTime(trio.current_time)
        with LedgerNode.open(directory, uptime=lambda: running_time() + self.skipped) as node:
            handler = asgi_handler(application(node, directory), self._world.address_of)
            try:
                self.node = node
                async with self._world.network.listening(LEDGER_PORT, handler):
                    await run_upkeep(node, directory, _ENDPOINT, locate)
            finally:
                self.node = None

    def volume(self, volume_id):
        with self.node.reading() as context:
            return volumes.existing(context, volume_id)

    def active_relays(self):
        with self.node.reading() as context:
            profiles = (each.profile for each in relay_registry.listing(context))
            return {profile.node_id for profile in profiles if profile.status is RelayStatus.ACTIVE}

    def retained_objects(self, volume_id):
        with self.node.reading() as context:
            records = objects.OBJECTS.scan(context.state, volume_id)
            return {record.object_id for _, record in records if retention.is_retained(context, volume_id, record)}

    def released_around(self, head_id, numbers):
        """Objects that a head added before one of these commits, and last released after it."""
        with self.node.reading() as context:
            released = (record for _, record in objects.OBJECTS.scan(context.state, head_id) if record.released)
            return {
                record.object_id
                for record in released
                if any(record.added_in <= number < record.released.commit_number for number in numbers)
            }

    def retains(self, volume_id, object_id):
        with self.node.reading() as context:
            found = commits.retention_of(context, volume_id, object_id)
            return bool(found and found.retained)


class Relay:
    def __init__(self, world, index):
        self.host = world.new_host(f"relay-{index}")
        self.process = Process(self.host, self.host.name, self._run, (CbfsError, OSError))
        self.keys = RelayKeys.load_or_create(self.host.disk.path)
        self.liar = None
        self.running = None
        self._port = LEDGER_PORT + 1 + index

    async def _run(self):
        settings = RelaySettings(self.host.disk.path, self.host.name, CAPACITY, NETWORK, locate)
        udp = SimpleNamespace(getsockname=lambda: (self.host.name, self._port))
        try:
            await run_relay(settings, udp, observe=lambda running: setattr(self, "running", running))
        finally:
            self.running = None

    def shard_path(self, volume_id, object_id, index):
        return self.host.disk.path / "shards" / volume_id.hex() / f"{object_id.hex()}.{index}"

    def shards(self, volume_id):
        """Each as its object and its index."""
        directory = self.host.disk.path / "shards" / volume_id.hex()
        names = (name.split(".") for name in (os.listdir(directory) if directory.exists() else ()))
        return [(ObjectId.parse(name), int(index)) for name, index in names]
