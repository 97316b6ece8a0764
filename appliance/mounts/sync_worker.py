"""The entry point of a mount's sync worker process."""

import socket
import sys
from typing import Any

import trio

from appliance.mounts.registry import MountRecord
from cbfs.home.connection import connect
from cbfs.home.layout import Home
from cbfs.processes import freeze_heap
from cbfs.volume.attached import ATTACHED, Attached
from mount.sync.worker import serve


def run(home: Home, options: dict[str, Any]) -> None:
    freeze_heap()
    record = MountRecord(home, **options)

    async def attach() -> Attached:
        answer = await home.key_agent.call_async("attachment", attachment=record.attachment)
        return ATTACHED.load(bytes.fromhex(answer["attached"]))

    connection = socket.socket(fileno=sys.stdin.fileno())
    trio.run(serve, connection, connect(home), record.settings().cache, attach if record.attachment else None)
