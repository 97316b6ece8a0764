"""Checks of this machine and of its cluster. Nothing is started or changed."""

import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import trio

from appliance.cluster.embedded.plan import Plan
from appliance.cluster.proxy_status import shortage
from appliance.home.status import overview
from appliance.mounts import mounting, registry
from cbfs.chain.allowances import running_costs
from cbfs.chain.client import LedgerClient
from cbfs.chain.records import RelayStatus
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.clock import wall_clock
from cbfs.errors import CbfsError
from cbfs.home.connection import connect, ledgers_of
from cbfs.home.layout import Home
from cbfs.ids import Nonce
from cbfs.objects.erasure import Erasure
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import Operation, Request
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.tasks import background_tasks, task_group
from cbfs.text import printable, size_text
from ledger.node import GENESIS_FILE
from mount.kernel import mountpoint

_MIN_FREE = 2**30
_FULL_SHARE = 0.9
_PROXY_TIMEOUT = 3.0

Level = Literal["ok", "warning", "problem"]


class Finding(NamedTuple):
    level: Level
    subject: str
    detail: str


def examine(home: Home) -> list[Finding]:
    findings = [*_machine(home), *_daemons(home)]
    if home.connection_file.exists() and (home.embedded_cluster.is_running() or not home.has_embedded_cluster):
        findings += trio.run(_cluster, home)
    elif home.connection_file.exists():
        findings.append(_stopped_cluster(home))
    return findings


def _stopped_cluster(home: Home) -> Finding:
    if (directory := Plan(home).ledger_directory).joinpath(GENESIS_FILE).exists():
        return Finding("warning", "Ledger", "the embedded cluster is stopped; `cbfs up` starts it")
    return Finding("problem", "Ledger", f"{printable(directory)} is missing; restore it, or run `cbfs recover`")


def _machine(home: Home) -> Iterator[Finding]:
    try:
        mountpoint.check_fuse(allow_other=False)
        yield Finding("ok", "FUSE", "available")
    except CbfsError as error:
        yield Finding("problem", "FUSE", str(error))
    if not home.path.exists():
        yield Finding("ok", "Home", f"{printable(home.path)} does not exist yet; `cbfs mount DIR` makes it")
        return
    free = shutil.disk_usage(home.path).free
    yield Finding(
        "ok" if free >= _MIN_FREE else "warning", "Disk", f"{size_text(free)} free under {printable(home.path)}"
    )
    for path in (*home.path.glob("*.enc"), *home.path.glob("*.key"), *home.cluster.glob("*.key")):
        if path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            yield Finding("problem", "Keys", f"others can get at {printable(path)}; run `chmod 600` on it")


def _daemons(home: Home) -> Iterator[Finding]:
    report = overview(home)
    for record in registry.records(home):
        if not record.is_live() and mounting.is_dead_mount(home, Path(record.path)):
            yield Finding("problem", "Mount", f"{printable(record.path)} is dead; `cbfs mount` it again")
    for mount in report["mounts"]:
        faults = [*filter(None, [mount["problem"]]), *mount["damage"]]
        yield Finding(
            "problem" if faults else "ok", "Mount", f"{printable(mount['path'])}: {'; '.join(faults) or 'in sync'}"
        )
        yield from (Finding("warning", "Secrets", warning) for warning in mount.get("secret_warnings", ()))
    for left in report["unsent"]:
        yield Finding(
            "warning", "Unsent", f"changes to {left['volume']}; `cbfs commit --volume {left['volume']}` sends them"
        )
    yield from (Finding("warning", "Rent", warning) for warning in report["warnings"])
    if not home.key_agent.is_running():
        yield Finding("warning" if home.connection_file.exists() else "ok", "Agent", "not running; `cbfs up` starts it")
        return
    try:
        status = home.key_agent.call("status")
    except CbfsError as error:
        yield Finding("problem", "Agent", str(error))
    else:
        detail = f"the delegation is {status['state']}" + (f": {status['problem']}" if "problem" in status else "")
        yield Finding("ok" if status["state"] == "valid" else "problem", "Agent", detail)


async def _cluster(home: Home) -> list[Finding]:
    findings, answering, failures = [], [], []
    for endpoint in ledgers_of(home):
        try:
            async with LedgerClient.open(partial(list, [endpoint]), None) as ledger:
                height = (await ledger.info()).height
        except CbfsError as error:
            failures.append(str(error))
        else:
            answering.append(endpoint)
            findings.append(Finding("ok", "Ledger", f"{endpoint.address} is at height {height}"))
    findings += [Finding("warning" if answering else "problem", "Ledger", failure) for failure in failures]
    if answering:
        async with LedgerClient.open(lambda: answering, None) as ledger:
            findings += [*await _relays(ledger), *await _proxies(ledger)]
        if home.key_agent.is_running():
            with suppress(CbfsError):
                async with connect(home) as client:
                    findings += await _wallets(client.ledger)
                    if warning := await shortage(home, client.ledger):
                        findings.append(Finding("warning", "Proxies", warning))
    return findings


async def _wallets(ledger: LedgerClient) -> list[Finding]:
    """A relay that cannot pay for its heartbeats is treated as down."""
    findings, parameters = [], await ledger.parameters()
    for listed in await ledger.relays() if parameters.min_basefee else ():
        profile, account = listed.profile, await ledger.account(listed.profile.operator)
        is_low = account is not None and account.balance < running_costs(parameters, days=30)
        if is_low and profile.status is not RelayStatus.DISABLED:
            fix = f"run `cbfs pay {profile.operator} {running_costs(parameters, days=365)}`"
            findings.append(Finding("warning", "Relay", f"{profile.endpoint.address} has under a month's fees; {fix}"))
    return findings


async def _relays(ledger: LedgerClient) -> list[Finding]:
    warnings, usable = [], []

    async def ping(relay: RelayConnection) -> None:
        profile = relay.profile
        try:
            await relay.call(Request(Nonce.random(), Operation.PING))
        except CbfsError as error:
            warnings.append(f"{error}; it needs UDP to be let through, and its clock right")
            return
        if profile.used_bytes > _FULL_SHARE * profile.capacity_bytes:
            warnings.append(f"{relay} is nearly full; add a relay and run `cbfs rebalance`")
        if profile.status is RelayStatus.ACTIVE:
            usable.append(relay)

    async with background_tasks() as nursery:
        pool = RelayPool(nursery, ledger, wall_clock)
        await pool.relist()
        async with task_group() as pings:
            for relay in pool.all():
                if relay.profile.status is not RelayStatus.DISABLED:
                    pings.start_soon(ping, relay)
    usual = Erasure()
    level: Level = "ok" if len(usable) >= usual.total else "warning" if len(usable) > usual.k else "problem"
    summary = Finding(level, "Relays", f"{len(usable)} take shards, and erasure {usual} wants {usual.total}")
    return [summary, *(Finding("warning", "Relay", warning) for warning in warnings)]


async def _proxies(ledger: LedgerClient) -> list[Finding]:
    serving = [each.proxy for each in await SecretsLedger(ledger).proxies() if each.committees]
    async with background_tasks() as nursery:
        answering = await ProxyPool(nursery).answering(serving, _PROXY_TIMEOUT)
    advice = "holds shares and does not answer; bring it back, or run `cbfs secrets reshare`"
    silent = (proxy for proxy in serving if proxy not in answering)
    findings = [Finding("problem", "Proxy", f"{proxy.proxy_id.short} {advice}") for proxy in silent]
    return findings or [Finding("ok", "Proxies", f"all {len(serving)} that hold shares answer")] * bool(serving)
