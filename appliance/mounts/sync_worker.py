"""The entry point of a mount's sync worker process."""

import socket
import sys
from functools import partial
from typing import Any

import trio

from appliance.mounts.registry import MountRecord
from appliance.mounts.shared_caches import shared_caches
from appliance.processes.allocator import release_free_memory
from cbfs.home.connection import connect
from cbfs.home.layout import Home
from cbfs.processes import freeze_heap, set_process_name
from cbfs.volume.attached import ATTACHED, Attached
from mount.sync.link import ForkedWorker
from mount.sync.worker import serve


def run(home: Home, options: dict[str, Any]) -> None:
    set_process_name("cbfs-sync")
    freeze_heap()
    record = MountRecord(home, **options)

    async def attach() -> Attached:
        answer = await home.key_agent.call_async("attachment", attachment=record.attachment)
        return ATTACHED.load(bytes.fromhex(answer["attached"]))

    connection = socket.socket(fileno=sys.stdin.fileno())
    cache = record.settings().cache
    serving = partial(
        serve, connection, connect(home), cache, slots_directory=home.run, release_memory=release_free_memory
    )
    if record.attachment:
        # A job reads only what its own token lets it fetch.
        trio.run(serving, attach)
    else:
        trio.run(serving, None, shared_caches(home, record.volume_name, cache.directory))


def fork(home: Home, mount_options: dict[str, Any]) -> ForkedWorker:
    """Starts a mount's first worker without loading anything again. The caller must have no threads yet."""
    options = {name: value for name, value in mount_options.items() if name != "holder"}
    return ForkedWorker.start(lambda: run(home, MountRecord(home, **options).public_document()))
