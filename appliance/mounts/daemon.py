"""A mount's FUSE process."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import trio

from appliance.mounts.notify_status import supervise
from appliance.mounts.registry import MountRecord
from appliance.processes.launch import command
from appliance.processes.notify import Notifier
from cbfs.home.layout import Home
from mount.daemon import run_mount
from mount.settings import Holder


def run(home: Home, orders: dict[str, Any], ready: Callable[[], None], notifier: Notifier | None = None) -> None:
    holder = orders.pop("holder", None)
    record = MountRecord(home, **orders)
    worker = command("sync-worker", os.fspath(home.path), json.dumps(record.public_document()))
    source = None
    if record.secrets:
        from appliance.mounts.secret_source import AgentSource

        source = AgentSource(home, record.secrets, record.attachment)
    settings = replace(record.settings(), holder=holder and Holder(**holder))
    trio.run(supervise, notifier or Notifier(), partial(run_mount, settings, worker, ready, source))
