"""`python -m appliance.daemons ROLE HOME`. Each role imports its own code, after any fork."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from appliance.processes.launch import PRELOAD
from appliance.processes.log_files import rotate_own_log
from appliance.processes.supervisor import StartupReport, configure_process, keep_running, run_reporting
from cbfs import locks
from cbfs.errors import ConflictError
from cbfs.home.layout import Home
from cbfs.processes import set_process_name

_LOCK_TIMEOUT = 10
"""A command that looks at the lock holds it for a moment, which on a busy machine can be seconds."""


def _run(role: str, home: Home, options: dict[str, Any], ready: Callable[[], None]) -> None:
    rotate_own_log(home)
    if role == "cluster":
        from appliance.cluster.embedded.daemon import run
    else:
        from appliance.home.key_agent import run
    run(home, options, ready)


def _detach() -> dict[str, Any]:
    """Returns the options, in a process that is no longer the child of the one that started it."""
    options: dict[str, Any] = json.load(sys.stdin)
    if os.fork():
        os._exit(0)
    return options


def _mount(home: Home, leaves_preloader: bool) -> int:
    from appliance.mounts import daemon, preloading, sync_worker

    preloading.load()
    if leaves_preloader:
        preloading.leave_preloader(home)
    options = _detach()
    worker = sync_worker.fork(home, options)
    set_process_name("cbfs-mount")
    report = StartupReport()
    rotate_own_log(home)
    return run_reporting(lambda: daemon.run(home, options, report.ready, worker=worker), report)


def main(role: str, home_path: str, *arguments: str) -> int:
    configure_process()
    home = Home(home_path)
    if role == "sync-worker":
        from appliance.mounts.sync_worker import run

        run(home, json.loads(arguments[0]))
        return 0
    if role == "compaction":
        from appliance.home import compaction

        return compaction.run(home, arguments[0])
    if role == "mount":
        return _mount(home, PRELOAD in arguments)
    options = _detach()
    report = StartupReport()
    if locks.acquire(home.lock(role), timeout=_LOCK_TIMEOUT) is None:
        report.send(ConflictError(f"the {role} is running already"))
        return 1
    return keep_running(lambda ready: _run(role, home, options, ready), report)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
