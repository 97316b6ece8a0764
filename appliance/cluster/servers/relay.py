"""Running a relay, and its operator's commands."""

import shutil
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.invitations import transfer_all
from appliance.cluster.servers.foreground import Started, run_service
from appliance.cluster.servers.member import Member, limits_of, locking_directory, submit_as
from appliance.cluster.settings.configuration import Configuration
from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import DrainRelay, ReinstateRelay, UnstakeRelay
from cbfs.chain.records import Region, RelayProfile, RelayStatus
from cbfs.clock import wall_clock
from cbfs.errors import CbfsError, NotFoundError
from cbfs.home.connection import keep_ledgers_current
from cbfs.ids import Address, Digest, NodeId, Nonce
from cbfs.metrics import Sample
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import Operation, Request
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint, format_address
from cbfs.transport.server import bind
from relay.daemon import CERTIFICATE_FILE, RelaySettings, RunningRelay, registration, run_relay
from relay.keys import RelayKeys
from relay.records import RecordStore

_WAKE_TIMEOUT = 2.0


async def wake(ledger: LedgerClient, node_id: NodeId) -> None:
    """Tells a relay to check the ledger now. One that misses this checks within minutes anyway."""
    async with background_tasks() as nursery:
        pool = RelayPool(nursery, ledger, wall_clock)
        await pool.relist()
        with suppress(CbfsError), trio.move_on_after(_WAKE_TIMEOUT):
            if relay := pool.get(node_id):
                await relay.call(Request(Nonce.random(), Operation.WAKE))


def _samples(relay: RunningRelay) -> Iterator[Sample]:
    yield from relay.context.samples()
    yield Sample("cbfs_relay_connections", "Open connections", relay.load.connections)
    yield Sample("cbfs_relay_requests_refused", "Requests past a limit", relay.load.refused_requests, "counter")


class RelayOperator(Member):
    def __init__(self, directory: Path, invitation: str | None = None, *, may_create: bool = False) -> None:
        if not may_create and not (directory / "keys").exists():
            raise NotFoundError(f"{printable(directory)} is not a relay's directory")
        self.keys = RelayKeys.load_or_create(directory)
        super().__init__(directory, self.keys.wallet, invitation)

    def _settings(self, configuration: Configuration) -> RelaySettings:
        return RelaySettings(
            self.directory,
            configuration.advertise,
            configuration.capacity or shutil.disk_usage(self.directory).total,
            self.network,
            self.ledgers,
            Region(configuration.region.encode().ljust(Region.SIZE, b"\0")),
            limits_of(configuration),
        )

    async def _fund(self, stake: int = 0) -> RelayProfile | None:
        async with self.open_ledger() as ledger:
            listed = (each.profile for each in await ledger.relays())
            profile = next((each for each in listed if each.node_id == self.keys.node_id), None)
            wanted = max(stake, (await ledger.parameters()).min_relay_stake)
        await self.top_up_to(wanted - (profile.stake_amount if profile else 0))
        return profile

    def serve(self, configuration: Configuration) -> None:
        async def main(task_status: trio.TaskStatus[Started]) -> None:
            running: list[RunningRelay] = []
            with bind(*configuration.listen) as udp:
                address = format_address(configuration.advertise, udp.getsockname()[1])
                await self._fund()
                async with background_tasks() as nursery:
                    await nursery.start(partial(run_relay, self._settings(configuration), udp, observe=running.append))
                    message = f"relay {self.keys.node_id.hex()[:12]} is serving at {address}"
                    task_status.started(Started(message, partial(_samples, running[0])))
                    await keep_ledgers_current(self.home, running[0].context.ledger)

        with locking_directory(self.directory):
            run_service(configuration, main)

    async def register(self, configuration: Configuration, stake: int) -> None:
        """Also reinstates a relay that was drained or evicted."""
        profile = await self._fund(stake)
        fingerprint = Certificate.load_or_create(self.directory / CERTIFICATE_FILE).fingerprint
        async with self.open_ledger() as ledger:
            stake = max(stake, (await ledger.parameters()).min_relay_stake)
            endpoint = Endpoint(configuration.advertise, configuration.listen[1], fingerprint)
            new = registration(self.keys, self._settings(configuration), endpoint, stake)
            if profile:
                # The server itself keeps these up to date.
                kept = ("endpoint", "capacity_bytes", "region_hint")
                new = replace(new, **{name: getattr(profile, name) for name in kept})
            await ledger.submit(new)
            if profile and profile.status is not RelayStatus.ACTIVE:
                await ledger.submit(ReinstateRelay(self.keys.node_id))
            await wake(ledger, self.keys.node_id)

    async def drain(self) -> None:
        await submit_as(self.home, self.wallet, DrainRelay(self.keys.node_id))

    async def unstake(self, recipient: Address | None) -> int:
        """Returns how much went to the recipient."""
        async with self.open_ledger() as ledger:
            with suppress(*([NotFoundError] if recipient else [])):
                await ledger.submit(UnstakeRelay(self.keys.node_id))
            return await transfer_all(ledger, recipient) if recipient else 0

    async def genesis_hash(self) -> Digest:
        async with self.open_ledger() as ledger:
            return (await ledger.info()).genesis_hash

    def accept_ledger(self) -> None:
        with closing(RecordStore(self.directory)) as records:
            records.accept_ledger(trio.run(self.genesis_hash))
