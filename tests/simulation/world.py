"""One run: a cluster and its writers, drawn from a seed, with operations and faults until enough have been injected."""

import logging
import random
from collections import Counter
from contextlib import suppress
from functools import partial

import trio
from pyfuse3 import FUSEError

from cbfs.auth.credentials import Identity
from cbfs.chain.volume_id import volume_id_of
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import CbfsError
from cbfs.objects.erasure import Erasure
from cbfs.tasks import task_group
from tests.simulation import fork_operations, lies, network  # noqa: F401
from tests.simulation.audit import Audit
from tests.simulation.cheats import SMALL_QUOTA, SMALL_VOLUME
from tests.simulation.cluster import NETWORK, Ledger, Relay
from tests.simulation.disk import Disk
from tests.simulation.faults import FAULTS, NotPossible
from tests.simulation.hosts import Host, current_host
from tests.simulation.model import Model, require
from tests.simulation.operations import OPERATIONS, put
from tests.simulation.writers import MOUNTED_FORK, VOLUME, Mount, Program

log = logging.getLogger("simulation")

_SCHEMES = (Erasure(2, 1), Erasure(2, 1), Erasure(2, 2), Erasure(3, 2), Erasure(4, 2))
_LONGEST_UPKEEP = 120
_LONGEST_OPERATION = 600
_SECONDS_BETWEEN_OPERATIONS = {"mount": 1.5, "program": 20, "cheat": 40, "forker": 3}
_MOUNTS = ((2, 1), (2, 1), (1, 1), (1, 2))
"""Of the volume, and of a fork."""
_FIRST_FILES = 3


def _draw(chance, weights):
    return chance.choices(list(weights), list(weights.values()))[0]


class World:
    now = staticmethod(trio.current_time)

    def __init__(self, seed, directory, nursery, only=None):
        self.counts = Counter()
        self.hosts, self.draining = [], None
        self.is_merging, self.merge_begins = False, trio.lowlevel.ParkingLot()
        self.model = Model()
        self._faults_ended = trio.Event()
        self._seed, self._directory, self._nursery = seed, directory, nursery
        self._wallet, self._key = Wallet.random(), SigningKey.random()
        chance = self.chance("layout")
        self.network = network.Network(nursery, self.chance("network"))
        self.erasure, self.sync_interval = chance.choice(_SCHEMES), chance.choice([5, 10, 20])
        self.volume_id = volume_id_of(self._wallet.address, VOLUME)
        self.small_volume_id = volume_id_of(self._wallet.address, SMALL_VOLUME)
        self.relays = [Relay(self, index) for index in range(self.erasure.total + chance.randint(0, 2))]
        for relay in chance.sample(self.relays, self.erasure.m if chance.random() < 0.7 or only else 0):
            relay.liar = lies.Liar()
        self.ledger = Ledger(self, [self._wallet.address, *(relay.keys.wallet.address for relay in self.relays)])
        self.audit = Audit(self, VOLUME)
        of_volume, of_fork = chance.choice(_MOUNTS)
        mounted = [VOLUME] * of_volume + [f"{VOLUME}@{MOUNTED_FORK}"] * of_fork
        self.mounts = [Mount(self, f"mount-{index}", name) for index, name in enumerate(mounted)]
        self.program, self.cheat, self.forker = (Program(self, name) for name in ("program", "cheat", "forker"))
        # Each run favours some faults and leaves some out, so that no kind always hides behind another.
        self._fault_weights = {fault: weight * chance.choice([0, 1, 1, 3]) for fault, weight in FAULTS.items()}
        if only:
            self._fault_weights = {fault: fault.__name__ == only for fault in FAULTS}
        network.install(self.network, self._as_spoken)

    def chance(self, purpose):
        return random.Random(f"{purpose} {self._seed}")

    def new_host(self, name):
        self.hosts.append(Host(name, Disk(self._directory / name, self.chance(f"disk of {name}"))))
        return self.hosts[-1]

    def address_of(self, host):
        return f"10.0.0.{self.hosts.index(host) + 1}"

    def identity(self):
        return Identity(self._wallet, self._key, NETWORK)

    def honest_relays(self):
        return [relay for relay in self.relays if not relay.liar]

    def active_relays(self):
        active = self.ledger.active_relays()
        return [relay for relay in self.relays if relay.keys.node_id in active]

    def some_host(self, chance):
        """Each kind of machine gets its share, however many relays there are."""
        kind = chance.choice([self.mounts] * 4 + [self.relays] * 3 + [[self.ledger], [self.program], [self.forker]])
        return chance.choice(kind).host

    def _as_spoken(self, handler):
        liar = next(relay.liar for relay in self.relays if relay.host is current_host())
        return partial(liar.handle, handler) if liar else handler

    def skip(self, seconds, *, ledger_runs):
        """Every process finds that this much time has gone by. If the ledger runs, it is as if all had been idle."""
        trio.lowlevel.current_clock().jump(seconds)
        self.ledger.skipped += seconds if ledger_runs else 0

    async def hurry_upkeep(self):
        """A round on every relay that is running, sooner than it would have come."""

        async def one_round(relay):
            with suppress(CbfsError, OSError), trio.move_on_after(_LONGEST_UPKEEP):
                await relay.running.upkeep.round()

        async def ask(relay):
            with suppress(ConnectionError), trio.move_on_after(_LONGEST_UPKEEP):
                await relay.process.call(one_round, relay)

        async with task_group() as nursery:
            for relay in self.relays:
                if relay.running:
                    nursery.start_soon(ask, relay)

    def start(self, *machines):
        for machine in machines:
            for process in machine.host.processes:
                self._nursery.start_soon(process.supervise)

    async def set_up(self):
        async def create_volume():
            async with self.program.connect() as client:
                volume = await client.create(VOLUME, erasure=self.erasure)
                await client.create(SMALL_VOLUME, erasure=self.erasure, quota=SMALL_QUOTA)
                self.audit.start(volume.repository.hash_key)
                for index in range(_FIRST_FILES):
                    await put(self.program, self.chance(f"file {index}"))
                await (await client.forks(VOLUME)).create(MOUNTED_FORK)

        for host in self.hosts:
            host.disk.sync_all()
        self.start(self.ledger, *self.relays, self.program, self.cheat, self.forker)
        while not all(relay.running for relay in self.relays):
            await trio.sleep(1)
        await self.program.process.call(create_volume)
        self.audit.catch_up()
        for mount in self.mounts:
            mount.set_head(next(head.id for head in self.audit.live if head.name == mount.settings.volume))
        self.start(*self.mounts)

    async def _work(self, who, writer):
        chance = self.chance(f"work of {writer.name}")

        async def attempt(operation):
            try:
                await operation(writer, chance)
            except (CbfsError, FUSEError) as error:
                log.debug("%s failed: %s", operation.__name__, error)
            else:
                self.counts["operations"] += 1

        while not self._faults_ended.is_set():
            with trio.move_on_after(chance.expovariate(1 / _SECONDS_BETWEEN_OPERATIONS[who])):
                await self._faults_ended.wait()
            if getattr(writer, "session", True):
                self.audit.catch_up()
                operation = _draw(chance, OPERATIONS[who])
                log.debug("%s: %s", writer.name, operation.__name__)
                with suppress(ConnectionError):
                    await writer.process.call(attempt, operation)

    async def _inject(self, fault, chance):
        with suppress(NotPossible):
            async with fault(self, chance):
                self.counts[fault.__name__] += 1
                self.counts["faults"] += 1
                log.info("fault %s", fault.__name__)
                await trio.sleep(chance.expovariate(1 / chance.choice([2, 2, 10, 40])))

    async def run(self, fault_count):
        """Returns when the last fault has ended, and the last operation after it."""
        chance = self.chance("faults")
        pause = chance.choice([1, 2, 4]) if sum(map(bool, self._fault_weights.values())) > 1 else 20
        async with task_group() as writers:
            for who, writer in (
                *(("mount", each) for each in self.mounts),
                ("program", self.program),
                ("cheat", self.cheat),
                ("forker", self.forker),
            ):
                writers.start_soon(self._work, who, writer)
            async with task_group() as faults:
                while self.counts["faults"] < fault_count:
                    await trio.sleep(chance.expovariate(1 / pause))
                    faults.start_soon(self._inject, _draw(chance, self._fault_weights), random.Random(chance.random()))
            self._faults_ended.set()
            writers.cancel_scope.deadline = trio.current_time() + _LONGEST_OPERATION
        require(not writers.cancel_scope.cancelled_caught, "an operation does not end, though no fault is left")
