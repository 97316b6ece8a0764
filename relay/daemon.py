"""A running relay: it serves RPCs, registers itself, sends heartbeats and repairs its shards."""

import logging
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import Locator
from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, possession_claim
from cbfs.chain.records import Region, RelayStatus
from cbfs.clock import Clock, boot_time_ms, wall_clock
from cbfs.errors import CbfsError, NotFoundError
from cbfs.immutable import immutable
from cbfs.relays.pool import RelayPool
from cbfs.tasks import every, task_group
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.limits import PeerLimits, ServerLoad
from cbfs.transport.server import serve
from relay.authority import Authority
from relay.context import RelayContext
from relay.keys import RelayKeys
from relay.peers import Peers
from relay.records import RecordStore
from relay.service import RelayService
from relay.shards import ShardStore
from relay.upkeep.proofs_and_pay import fetch_duties, poll_duties
from relay.upkeep.rounds import Upkeep

log = logging.getLogger(__name__)

CERTIFICATE_FILE = "tls.pem"
_RECOUNT_INTERVAL = 3600.0
_NO_REGION = Region(bytes(Region.SIZE))


@immutable
class RelaySettings:
    data_directory: Path
    advertised_host: str
    capacity_bytes: int
    network: Network
    locate_ledger: Locator
    region: Region = _NO_REGION
    limits: PeerLimits | None = None


@immutable
class RunningRelay:
    context: RelayContext
    upkeep: Upkeep
    load: ServerLoad


def registration(keys: RelayKeys, settings: RelaySettings, endpoint: Endpoint, stake: int) -> RegisterRelay:
    possession = keys.identity.sign(possession_claim(settings.network.chain_id, keys.wallet.address))
    return RegisterRelay(
        keys.identity.public_key, possession, endpoint, settings.capacity_bytes, stake, settings.region
    )


async def _register(context: RelayContext, settings: RelaySettings, endpoint: Endpoint) -> None:
    """A relay that has unstaked and left stays out until its operator registers it again."""
    duties = await fetch_duties(context)
    if duties.profile or not duties.account.disabled_at:
        stake = 0 if duties.profile else context.parameters.min_relay_stake
        await context.ledger.submit(registration(context.keys, settings, endpoint, stake))
    context.is_leaving = (
        duties.profile.status is not RelayStatus.ACTIVE if duties.profile else bool(duties.account.disabled_at)
    )


async def send_heartbeat(context: RelayContext) -> None:
    shards = context.shards
    if context.are_records_failing:
        return
    try:
        with suppress(NotFoundError):
            await context.ledger.submit(RelayHeartbeat(context.node_id, shards.room(), shards.used_bytes, shards.count))
    except CbfsError as error:
        log.warning("a heartbeat failed: %s", error)


async def run_relay(
    settings: RelaySettings,
    udp: socket.socket,
    *,
    clock: Clock = wall_clock,
    elapsed: Callable[[], int] = boot_time_ms,
    observe: Callable[[RunningRelay], object] = lambda _: None,
    task_status: trio.TaskStatus[ShardStore] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled. It counts as started once the ledger lists it at this socket."""
    keys = RelayKeys.load_or_create(settings.data_directory)
    certificate = Certificate.load_or_create(settings.data_directory / CERTIFICATE_FILE)
    endpoint = Endpoint(settings.advertised_host, udp.getsockname()[1], certificate.fingerprint)
    shards = await trio.to_thread.run_sync(ShardStore, settings.data_directory, settings.capacity_bytes)
    identity = Identity(keys.wallet, keys.delegated, settings.network, clock=clock)
    async with LedgerClient.open(settings.locate_ledger, identity, clock) as ledger:
        parameters, load = await ledger.parameters(), ServerLoad()
        with closing(RecordStore(settings.data_directory)) as records:
            async with task_group() as nursery:
                peers = Peers(RelayPool(nursery, ledger, clock), keys.identity, clock)
                context = RelayContext(keys, keys.node_id, parameters, ledger, shards, records, peers)
                records.trusts((await ledger.cached_info()).genesis_hash)
                authority = Authority(ledger, settings.network, parameters, clock, elapsed, context.holds)
                service = RelayService(context, authority, clock)
                await nursery.start(partial(serve, udp, certificate, service.handle, limits=settings.limits, load=load))
                await _register(context, settings, endpoint)
                upkeep = Upkeep(context)
                nursery.start_soon(every, parameters.relay_heartbeat_ms / 1000, partial(send_heartbeat, context))
                nursery.start_soon(every, parameters.relay_refresh_ms / 1000, authority.refresh)
                nursery.start_soon(every, _RECOUNT_INTERVAL, partial(context.on_disk, shards.recount))
                nursery.start_soon(upkeep.run)
                nursery.start_soon(poll_duties, context)
                observe(RunningRelay(context, upkeep, load))
                task_status.started(shards)
