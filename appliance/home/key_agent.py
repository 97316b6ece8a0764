"""The key agent's process. Besides signing, it does the work that lets `status` and `fork create` start quickly."""

import hmac
import os
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

import trio

from appliance.home.compaction import keep_compacting
from appliance.mounts import registry
from appliance.processes.lifecycle import Lifecycle
from appliance.processes.passphrase_fingerprint import fingerprint
from cbfs import tags
from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import MAX_LIFETIME_MS
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import PinnedHttps
from cbfs.chain.names import check_fork_name
from cbfs.chain.prices import blocks_of_reserve
from cbfs.chain.records import ListedRelay, RelayStatus, VolumeStatus
from cbfs.clock import wall_clock
from cbfs.crypto.volume_key import derive
from cbfs.errors import AuthError, CbfsError, UnavailableError
from cbfs.forks.forks import create_fork
from cbfs.home.connection import keep_ledgers_current, ledgers_of, network_of
from cbfs.home.layout import Home
from cbfs.ids import JobId
from cbfs.local.messages import Message
from cbfs.local.streams import Operation
from cbfs.relays.pool import RelayPool
from cbfs.tasks import background_tasks, task_group
from cbfs.text import counted, printable
from cbfs.volume.client import Client
from cbfs_runner.job_access import JobAccess
from cbfs_runner.local_jobs import LocalJobs
from cbss_agent.agent import Agent
from cbss_agent.keystore import Keystore
from cbss_agent.release.client import ReleaseClient
from cbss_agent.release.local import LocalRunner
from cbss_agent.sealing.files import SealingKey

_OVERVIEW_TIMEOUT = 3.0
_RENT_WARNING_BLOCKS = 14 * 86_400


def run(home: Home, options: dict[str, Any], ready: Callable[[], None]) -> None:
    lifecycle = Lifecycle()
    lifecycle.run(running(home, options, lifecycle), ready)


@asynccontextmanager
async def running(
    home: Home, options: dict[str, Any], lifecycle: Lifecycle, more: Mapping[str, Operation] | None = None
) -> AsyncIterator[str]:
    keystore = Keystore(home.path, SealingKey.parse(options["sealing_key"]))
    if options["create_keys"] and not keystore.exists():
        keystore.create()
    identity_of = partial(
        Identity,
        network=network_of(home),
        delegation_lifetime_ms=options["delegation_lifetime_ms"] or MAX_LIFETIME_MS,
        token_lifetime_ms=options["token_lifetime_ms"],
    )

    async def check_passphrase(arguments: Message) -> Message:
        known = options["passphrase_fingerprint"]
        return {"matches": bool(known) and hmac.compare_digest(fingerprint(arguments["passphrase"], known), known)}

    async with PinnedHttps.open(lambda: ledgers_of(home)) as https, background_tasks() as nursery:
        agent, wallet = Agent(keystore, https, identity_of), keystore.wallet()
        client = Client(nursery, LedgerClient(https, agent.credentials), agent.credentials, wall_clock)
        overview = partial(_overview, client.ledger, RelayPool(nursery, client.ledger, wall_clock))
        nursery.start_soon(keep_ledgers_current, home, client.ledger)
        nursery.start_soon(keep_compacting, home, client.ledger)

        async def proxy_sealing_key(_: Message) -> Message:
            return {"key": derive(wallet, tags.EMBEDDED_PROXY_KEYS).hex()}

        releases = ReleaseClient(nursery, client, wallet)
        operations: dict[str, Operation] = {
            **LocalJobs(
                nursery, client, JobAccess(client.ledger, releases, wallet), partial(_is_mounted, home)
            ).operations(),
            **agent.operations(),
            **(more or {}),
            "check_passphrase": check_passphrase,
            "create_fork": partial(_create_fork, client),
            "overview": overview,
            "proxy_sealing_key": proxy_sealing_key,
            "release": LocalRunner(client.ledger, releases).operation,
        }
        async with lifecycle.listening(home.key_agent, operations):
            yield f"the key agent is serving {printable(home.path)}"


def _is_mounted(home: Home, job_id: JobId) -> bool:
    with suppress(CbfsError, OSError):
        return any(each.attachment.startswith(f"{job_id}:") and each.is_live() for each in registry.records(home))
    return False


async def _create_fork(client: Client, arguments: Message) -> Message:
    """Forks the latest commit. If a runner's work has to be checked or folded in first, that is left to the command."""
    state, parent = await client.head(arguments["head"])
    parent_id = parent.fork_id if parent else state.volume.volume_id
    tip = await client.ledger.tip(parent_id)
    if tip.review or tip.changes:
        return {}
    name, origin = check_fork_name(arguments["name"]), tip.state.volume.commit_number
    fork = await create_fork(client.ledger, state.volume.volume_id, parent_id, name, origin)
    return asdict(fork) | {"root": str(fork.root)}


async def _overview(ledger: LedgerClient, pool: RelayPool, _: Message) -> Message:
    """The ledger's height, and each relay as the ledger lists it and as it answers a ping now."""
    try:
        with trio.fail_after(_OVERVIEW_TIMEOUT):
            height = (await ledger.info()).height
            await pool.refresh(max_age=-1)
            warnings = await _rent_warnings(ledger)
    except trio.TooSlowError:
        raise UnavailableError("the ledger did not answer in time") from None
    async with task_group() as pings:
        for relay in pool.all():
            pings.start_soon(relay.answers)
    silent = {relay.profile.node_id for relay in pool.all() if relay.silent}
    return {
        "height": height,
        "pid": os.getpid(),
        "warnings": warnings,
        "relays": [_describe(listed, listed.profile.node_id in silent) for listed in pool.listing()],
    }


async def _rent_warnings(ledger: LedgerClient) -> list[str]:
    parameters, warnings = await ledger.parameters(), []
    with suppress(AuthError):
        for volume in await ledger.volumes() if parameters.storage_fee_per_gib_epoch else ():
            name, left = volume.volume_name, blocks_of_reserve(volume, parameters)
            advice = f"run `cbfs volume top-up {name} AMOUNT`"
            if volume.status is VolumeStatus.GRACE_PERIOD:
                hours = max(0, volume.status_since + parameters.storage_grace - (await ledger.info()).height) // 3600
                warnings.append(
                    f"volume {name} has not paid its rent, and is deleted in {counted(hours, 'hour')}; {advice}"
                )
            elif volume.status is VolumeStatus.ACTIVE and left is not None and left < _RENT_WARNING_BLOCKS:
                warnings.append(f"the reserve of volume {name} lasts {counted(left // 3600, 'hour')} more; {advice}")
    return warnings


def _describe(listed: ListedRelay, is_silent: bool) -> Message:
    profile = listed.profile
    status = profile.status.name.lower()
    if profile.status is RelayStatus.ACTIVE and (is_silent or not listed.assignable):
        status = "unreachable" if is_silent else "unhealthy"
    return {
        "node_id": str(profile.node_id),
        "address": profile.endpoint.address,
        "status": status,
        "used_bytes": profile.used_bytes,
        "capacity_bytes": profile.capacity_bytes,
    }
