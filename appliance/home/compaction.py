"""Compacting this account's volumes now and then. The work is done in a process that the key agent starts."""

import logging
import os
import subprocess
from contextlib import suppress

import trio

from appliance.processes.clients import run_with_client
from appliance.processes.launch import command
from cbfs.chain.client import LedgerClient
from cbfs.chain.records import VolumeStatus
from cbfs.cpu_affinity import leaving_one_core_free
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.volume.client import Client

log = logging.getLogger(__name__)
_RETRY_DELAY = 60.0


async def keep_compacting(home: Home, ledger: LedgerClient) -> None:
    """A volume is looked at when it has changed, or when a snapshot has gone that may have pinned its packs.

    Opening it also checks what runners have committed, and merges the changes that write-only jobs left.
    """
    seen: dict[str, object] = {}
    while True:
        try:
            await trio.sleep((await ledger.parameters()).compaction_interval)
            for volume in await ledger.volumes():
                tip = await ledger.tip(volume.volume_id)
                if volume.status is VolumeStatus.ACTIVE and (volume.commit_number > 1 or tip.review or tip.changes):
                    state = volume.commit_number, tip.changes, len(await ledger.snapshots(volume.volume_id))
                    if seen.get(volume.volume_name) != state and await _compact_in_child(home, volume.volume_name):
                        seen[volume.volume_name] = state
        except (CbfsError, OSError):
            await trio.sleep(_RETRY_DELAY)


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
