"""A mount's FUSE process.

It does not use `Lifecycle`: a mount also ends when the kernel unmounts it, and then it stays to commit.
"""

import json
import os
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

import trio

from appliance.mounts.registry import MountRecord
from appliance.processes.launch import command
from appliance.processes.notify import Notifier
from cbfs.home.layout import Home
from cbfs.tasks import background_tasks
from mount.daemon import run_mount
from mount.settings import Holder
from mount.sync.link import ForkedWorker

_EXTENSION = 60.0
_EXTENSION_INTERVAL = 10.0


def run(
    home: Home,
    options: dict[str, Any],
    ready: Callable[[], None],
    notifier: Notifier | None = None,
    worker: ForkedWorker | None = None,
) -> None:
    holder = options.pop("holder", None)
    record = MountRecord(home, **options)
    worker_command = command("sync-worker", os.fspath(home.path), json.dumps(record.public_document()))
    source = None
    if record.secrets:
        from appliance.mounts.secret_source import AgentSource

        source = AgentSource(home, record.secrets, record.attachment)
    settings = replace(record.settings(), holder=holder and Holder(**holder))
    serve = partial(run_mount, settings, worker_command, ready, source, first_worker=worker)
    trio.run(_notifying_systemd, notifier or Notifier(), serve)


async def _notifying_systemd(notifier: Notifier, run: Callable[[Callable[[], None]], Awaitable[None]]) -> None:
    """`run` is given what to call when the mount has been detached, and only its last commit is left."""

    async def keep_extending_timeout() -> None:
        """This needs no limit of its own: the commit gives up by itself in an outage."""
        while True:
            await trio.sleep(_EXTENSION_INTERVAL)
            notifier.extend_timeout(_EXTENSION)

    def on_stopping() -> None:
        notifier.stopping()
        notifier.extend_timeout(_EXTENSION)
        nursery.start_soon(keep_extending_timeout)

    async with background_tasks() as nursery:
        nursery.start_soon(notifier.keep_watchdog_alive)
        await run(on_stopping)
