"""A running relay: it serves RPCs, registers itself, sends heartbeats and refreshes its view of the ledger."""

import logging
import socket
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import Locator
from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, possession_claim
from cbfs.chain.records import Region
from cbfs.clock import Clock, boot_time_ms, wall_clock
from cbfs.errors import CbfsError
from cbfs.tasks import every, task_group
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.server import serve
from relay.authority import Authority
from relay.keys import RelayKeys
from relay.records import RecordStore
from relay.service import RelayService
from relay.shards import ShardStore

log = logging.getLogger(__name__)

_RECOUNT_INTERVAL = 3600.0
_NO_REGION = Region(bytes(Region.SIZE))


@dataclass(frozen=True, slots=True)
class RelaySettings:
    data_directory: Path
    advertised_host: str
    capacity_bytes: int
    network: Network
    locate_ledger: Locator
    region: Region = _NO_REGION


async def run_relay(
    settings: RelaySettings,
    udp: socket.socket,
    *,
    clock: Clock = wall_clock,
    elapsed: Callable[[], int] = boot_time_ms,
    task_status: trio.TaskStatus[ShardStore] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled. It counts as started once the ledger lists it at this socket."""
    keys = RelayKeys.load_or_create(settings.data_directory)
    certificate = Certificate.load_or_create(settings.data_directory / "tls.pem")
    endpoint = Endpoint(settings.advertised_host, udp.getsockname()[1], certificate.fingerprint)
    shards = await trio.to_thread.run_sync(ShardStore, settings.data_directory, settings.capacity_bytes)
    identity = Identity(keys.wallet, keys.delegated, settings.network, clock=clock)
    async with LedgerClient.open(settings.locate_ledger, identity, clock) as ledger:
        parameters = await ledger.parameters()
        authority = Authority(ledger, settings.network, parameters, clock, elapsed)
        possession = keys.identity.sign(possession_claim(settings.network.chain_id, keys.wallet.address))
        registration = RegisterRelay(
            keys.identity.public_key,
            possession,
            endpoint,
            settings.capacity_bytes,
            parameters.min_relay_stake,
            settings.region,
        )

        async def beat() -> None:
            try:
                await ledger.submit(
                    RelayHeartbeat(keys.node_id, shards.capacity_bytes, shards.used_bytes, shards.count)
                )
            except CbfsError as error:
                log.warning("a heartbeat failed: %s", error)

        async def recount() -> None:
            await trio.to_thread.run_sync(shards.recount)

        with closing(RecordStore(settings.data_directory)) as records:
            async with task_group() as nursery:
                service = RelayService(keys.identity, shards, records, authority, ledger, clock)
                await nursery.start(serve, udp, certificate, service.handle)
                await ledger.submit(registration)
                nursery.start_soon(every, parameters.relay_heartbeat_ms / 1000, beat)
                nursery.start_soon(every, parameters.relay_refresh_ms / 1000, authority.refresh)
                nursery.start_soon(every, _RECOUNT_INTERVAL, recount)
                task_status.started(shards)
