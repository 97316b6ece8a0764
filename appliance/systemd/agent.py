"""The key agent in the foreground. It has the lock and the socket of the on-demand one, so commands find it."""

import logging
import os
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from appliance.home import key_agent
from appliance.processes import startup
from appliance.processes.launch import Launch
from appliance.processes.lifecycle import STOP_SIGNALS, Lifecycle
from appliance.processes.notify import Notifier
from appliance.processes.supervisor import configure_process
from cbfs import locks
from cbfs.errors import ConflictError
from cbfs.home.layout import Home
from cbfs.local.messages import Message
from cbfs.text import printable

log = logging.getLogger(__name__)


class _Cluster:
    """The embedded cluster is this process's to stop, unless it was running before and has not been restarted."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._is_ours = not home.embedded_cluster.is_running()

    async def start(self, _: Message) -> Message:
        """The caller holds the start-up lock."""
        self._is_ours = True
        await trio.to_thread.run_sync(lambda: Launch(self._home, "cluster", "cluster", {}).wait())
        return {}

    def stop(self) -> None:
        if not self._is_ours:
            return
        with startup.command_lock(self._home):
            # A command may have started a key agent of its own since, and then it needs the cluster.
            if not self._home.key_agent.is_running():
                startup.stop(self._home, "cluster")


def serve(home: Home) -> None:
    """Returns after SIGTERM, SIGINT or `cbfs down`."""
    notifier = Notifier.take_from_environment()
    configure_process()
    home.prepare()
    # Held until this process ends. Without it, two of these would take the key agent's lock from each other.
    if locks.acquire(home.lock("agent-service")) is None:
        raise ConflictError(f"`cbfs agent serve` is running already for {printable(home.path)}; stop that one first")
    options = startup.unlock_for_agent(home, log.info)
    os.environ.pop("CBFS_PASSPHRASE", None)
    os.chdir("/")
    # A signal is only noted here, so that no daemon is left half started or half stopped.
    noted: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: noted.append(received))
    # `ensure_up` needs the key agent until it is done.
    cluster, lifecycle = _Cluster(home), Lifecycle(notifier, must_finish_startup=True)

    @asynccontextmanager
    async def running() -> AsyncIterator[str]:
        if noted:
            lifecycle.stop()
            yield "stopped"
            return
        async with key_agent.running(home, options, lifecycle, {"start_cluster": cluster.start}) as status:
            await trio.to_thread.run_sync(startup.ensure_up, home, log.info)
            log.info("%s", status)
            yield status

    try:
        lock = startup.claim_agent(home)
        try:
            lifecycle.run(running())
        finally:
            os.close(lock)
    finally:
        notifier.stopping()
        cluster.stop()
