"""The key agent in the foreground. It has the lock and the socket of the on-demand one, so commands find it."""

import logging
import os
import signal

import trio

from appliance.home import key_agent
from appliance.processes import startup
from appliance.processes.launch import Launch
from appliance.processes.notify import Notifier
from appliance.processes.supervisor import configure_process
from cbfs import locks
from cbfs.errors import ConflictError, UnavailableError
from cbfs.home.layout import Home
from cbfs.local.messages import Message
from cbfs.tasks import background_tasks
from cbfs.text import printable

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class _Cluster:
    """The embedded cluster is this process's to stop, unless it was running before and has not been restarted."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._is_ours = not home.embedded_cluster.is_running()

    async def start(self, _: Message) -> Message:
        """The caller has the turn."""
        self._is_ours = True
        await trio.to_thread.run_sync(lambda: Launch(self._home, "cluster", "cluster", {}).wait())
        return {}

    def stop(self) -> None:
        if not self._is_ours:
            return
        with startup.taking_turns(self._home):
            # A command may have started an agent of its own since, and then it needs the cluster.
            if not self._home.key_agent.is_running():
                startup.stop(self._home, "cluster")


def serve(home: Home) -> None:
    """Returns after SIGTERM, SIGINT or `cbfs down`."""
    notifier = Notifier.take_from_environment()
    configure_process()
    home.prepare()
    # Held until this process ends. Without it, two of these would take the agent's lock from each other.
    if locks.acquire(home.lock("agent-service")) is None:
        raise ConflictError(f"`cbfs agent serve` is running already for {printable(home.path)}; stop that one first")
    orders = startup.unlock_for_agent(home, log.info)
    os.environ.pop("CBFS_PASSPHRASE", None)
    os.chdir("/")
    # A signal is only noted here, so that no daemon is left half started or half stopped.
    noted: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: noted.append(received))
    cluster = _Cluster(home)
    try:
        lock = startup.claim_agent(home)
        try:
            trio.run(_run, home, orders, notifier, noted, cluster)
        finally:
            os.close(lock)
    finally:
        notifier.stopping()
        cluster.stop()


async def _run(home: Home, orders: Message, notifier: Notifier, noted: list[int], cluster: _Cluster) -> None:
    listening = trio.Event()

    def on_listening() -> None:
        # The agent would stop at a signal, and the rest of the start-up needs it. So the signals are taken back.
        for number, handler in handlers.items():
            signal.signal(number, handler)
        listening.set()

    async def supervise() -> None:
        await listening.wait()
        # An agent that caught a signal just before that is gone by the time it would have answered.
        try:
            await home.key_agent.call_async("ping", None)
        except UnavailableError:
            nursery.cancel_scope.cancel()
        await trio.to_thread.run_sync(startup.ensure_up, home, log.info)
        message = f"the key agent is serving {printable(home.path)}"
        log.info("%s", message)
        notifier.ready(message)
        await anext(signals)
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(*_STOP_SIGNALS) as signals:
        if noted:
            return
        handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
        async with background_tasks() as nursery:
            nursery.start_soon(notifier.pet_watchdog)
            nursery.start_soon(supervise)
            await key_agent.serve(home, orders, on_listening, {"start_cluster": cluster.start})
