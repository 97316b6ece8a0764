"""Running a relay, and what its operator asks of it."""

import shutil
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.invitations import empty_into
from appliance.cluster.servers.foreground import Started, run_service
from appliance.cluster.servers.member import Member, ledger_as, limits_of, occupying
from appliance.cluster.settings.configuration import Configuration
from cbfs.chain.client import LedgerClient
from cbfs.chain.custody import DrainRelay, ReinstateRelay, UnstakeRelay
from cbfs.chain.records import Region, RelayProfile, RelayStatus
from cbfs.clock import wall_clock
from cbfs.errors import CbfsError, NotFoundError
from cbfs.home.connection import keep_ledgers_current
from cbfs.home.layout import Home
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
    """One that does not hear it finds out within minutes."""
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


class RelayOperator:
    def __init__(self, directory: Path, invitation: str | None = None, *, may_create: bool = False) -> None:
        if not may_create and not (directory / "keys").exists():
            raise NotFoundError(f"{printable(directory)} is not a relay's directory")
        self._directory = directory
        self.keys = RelayKeys.load_or_create(directory)
        self._member = Member(directory, self.keys.wallet, invitation)

    def _settings(self, configuration: Configuration) -> RelaySettings:
        return RelaySettings(
            self._directory,
            configuration.advertise,
            configuration.capacity or shutil.disk_usage(self._directory).total,
            self._member.network,
            self._member.ledgers,
            Region(configuration.region.encode().ljust(Region.SIZE, b"\0")),
            limits_of(configuration),
        )

    async def _fund(self, stake: int = 0) -> RelayProfile | None:
        async with ledger_as(self._member.home, self.keys.wallet) as ledger:
            listed = (each.profile for each in await ledger.relays())
            profile = next((each for each in listed if each.node_id == self.keys.node_id), None)
            wanted = max(stake, (await ledger.parameters()).min_relay_stake)
        await self._member.have(wanted - (profile.stake_amount if profile else 0))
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
                    await keep_ledgers_current(self._member.home, running[0].context.ledger)

        with occupying(self._directory):
            run_service(configuration, main)

    async def register(self, configuration: Configuration, stake: int) -> None:
        """Also brings back one that was drained or evicted."""
        profile = await self._fund(stake)
        fingerprint = Certificate.load_or_create(self._directory / CERTIFICATE_FILE).fingerprint
        async with ledger_as(self._member.home, self.keys.wallet) as ledger:
            stake = max(stake, (await ledger.parameters()).min_relay_stake)
            new = registration(
                self.keys,
                self._settings(configuration),
                Endpoint(configuration.advertise, configuration.listen[1], fingerprint),
                stake,
            )
            if profile:
                # The server itself keeps these up to date.
                new = replace(
                    new,
                    endpoint=profile.endpoint,
                    capacity_bytes=profile.capacity_bytes,
                    region_hint=profile.region_hint,
                )
            await ledger.submit(new)
            if profile and profile.status is not RelayStatus.ACTIVE:
                await ledger.submit(ReinstateRelay(self.keys.node_id))
            await wake(ledger, self.keys.node_id)

    async def drain(self) -> None:
        async with ledger_as(self._member.home, self.keys.wallet) as ledger:
            await ledger.submit(DrainRelay(self.keys.node_id))

    async def unstake(self, recipient: Address | None) -> int:
        """Returns how much went to the recipient."""
        async with ledger_as(self._member.home, self.keys.wallet) as ledger:
            with suppress(*([NotFoundError] if recipient else [])):
                await ledger.submit(UnstakeRelay(self.keys.node_id))
            return await empty_into(ledger, recipient) if recipient else 0

    async def genesis_hash(self) -> Digest:
        async with ledger_as(self._member.home, self.keys.wallet) as ledger:
            return (await ledger.info()).genesis_hash

    def accept_ledger(self) -> None:
        with closing(RecordStore(self._directory)) as records:
            records.accept_ledger(trio.run(self.genesis_hash))

    @property
    def home(self) -> Home:
        return self._member.home
