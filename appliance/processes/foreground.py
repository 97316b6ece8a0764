"""A server's life in the foreground: start, say so, prove that it is alive, and stop when told to."""

import gc
import logging
import signal
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, Protocol

import trio

from appliance.processes.metrics import serving_metrics
from appliance.processes.notify import Notifier
from appliance.processes.supervisor import configure_process
from cbfs.metrics import Sample
from cbfs.tasks import background_tasks
from cbfs.transport.endpoint import format_address

log = logging.getLogger(__name__)


class Settings(Protocol):
    @property
    def log_level(self) -> str: ...

    @property
    def metrics(self) -> tuple[str, int] | None: ...


class Started(NamedTuple):
    message: str
    collect: Callable[[], Iterable[Sample]]


Main = Callable[[trio.TaskStatus[Started]], Awaitable[None]]


def run_service(configuration: Settings, main: Main) -> None:
    """Returns when `main` does, or once SIGTERM or SIGINT has cancelled it and it has cleaned up."""
    notifier = Notifier.take_from_environment()
    configure_process(configuration.log_level)
    trio.run(_supervise, configuration, main, notifier)


async def _supervise(configuration: Settings, main: Main, notifier: Notifier) -> None:
    waiting = trio.CancelScope()

    async def run_main(task_status: trio.TaskStatus[Started]) -> None:
        await main(task_status)
        waiting.cancel()

    async def stop_on_signal() -> None:
        await anext(signals)
        notifier.stopping()
        waiting.cancel()

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        # The inner tasks end first, so the watchdog is petted for as long as `main` is cleaning up.
        async with background_tasks() as supervisors, background_tasks() as nursery:
            supervisors.start_soon(stop_on_signal)
            supervisors.start_soon(notifier.pet_watchdog)
            with waiting:
                await _announce_and_wait(configuration, await nursery.start(run_main), notifier)


async def _announce_and_wait(configuration: Settings, started: Started, notifier: Notifier) -> None:
    # What start-up built lives as long as the process, so the collector need not walk it again.
    gc.freeze()
    gc.set_threshold(5000, 10, 20)
    with serving_metrics(configuration.metrics, started.collect) as port:
        if configuration.metrics and port:
            log.info("metrics are at http://%s/metrics", format_address(configuration.metrics[0], port))
        log.info("%s", started.message)
        notifier.ready(started.message)
        await trio.sleep_forever()
