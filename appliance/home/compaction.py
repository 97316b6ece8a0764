"""Compacting this account's volumes now and then. The work is done in a process that the key agent starts."""

import logging
import os
import subprocess
from collections.abc import AsyncIterator
from contextlib import suppress

import trio

from appliance.processes.clients import run_with_client
from appliance.processes.launch import command
from cbfs.chain.client import LedgerClient
from cbfs.chain.names import head_name
from cbfs.chain.records import VolumeStatus
from cbfs.cpu_affinity import leaving_one_core_free
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.volume.client import Client

log = logging.getLogger(__name__)
_RETRY_DELAY = 60.0


async def keep_compacting(home: Home, ledger: LedgerClient) -> None:
    """A volume or fork is looked at when it has changed, or when a snapshot or a fork has gone that pinned its packs.

    Opening it also checks what runners have committed, and merges the changes that write-only jobs left.
    """
    seen: dict[str, object] = {}
    while True:
        try:
            await trio.sleep((await ledger.parameters()).compaction_interval)
            heads = {name: state async for name, state in _heads_with_work(ledger)}
            seen = {name: state for name, state in seen.items() if name in heads}
            for name, state in heads.items():
                if seen.get(name) != state and await _compact_in_child(home, name):
                    seen[name] = state
        except (CbfsError, OSError):
            await trio.sleep(_RETRY_DELAY)


async def _heads_with_work(ledger: LedgerClient) -> AsyncIterator[tuple[str, object]]:
    """Yields the name of each volume and fork that has been written to, with something that changes when it does."""
    for volume in await ledger.volumes():
        if volume.status is VolumeStatus.ACTIVE:
            forks = [listed.record for listed in await ledger.forks(volume.volume_id)]
            for head_id, fork, origin in [(volume.volume_id, "", 1), *((f.fork_id, f.name, f.origin) for f in forks)]:
                tip = await ledger.tip(head_id)
                if (number := tip.state.volume.commit_number) > origin or tip.review or tip.changes:
                    pins = len(await ledger.snapshots(head_id)), sum(each.parent_id == head_id for each in forks)
                    yield head_name(volume.volume_name, fork), (head_id, number, tip.changes, pins)


async def _compact_in_child(home: Home, name: str) -> bool:
    arguments = command("compaction", os.fspath(home.path), name)
    return (await trio.run_process(arguments, stdin=subprocess.DEVNULL, check=False)).returncode == 0


def run(home: Home, name: str) -> int:
    async def compact(client: Client) -> None:
        report = await (await client.open(name)).compact()
        if report.packs:
            log.info("volume %s: %d packs were compacted, to free %d bytes", name, report.packs, report.freed_bytes)

    with suppress(OSError):
        os.nice(10)
    try:
        with leaving_one_core_free():
            run_with_client(home, compact)
    except CbfsError as error:
        log.warning("volume %s could not be compacted: %s", name, error)
        return 1
    return 0
