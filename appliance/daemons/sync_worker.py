"""A mount's second process."""

import gc
import socket
import sys
from typing import Any

import trio

from appliance.connection import connect
from appliance.home import Home
from appliance.mounts.registry import MountRecord
from mount.sync.worker import serve


def run(home: Home, orders: dict[str, Any]) -> None:
    gc.freeze()
    gc.set_threshold(5000, 10, 20)
    trio.run(
        serve,
        socket.socket(fileno=sys.stdin.fileno()),
        connect(home),
        MountRecord(home, **orders).settings().cache,
    )
