"""Running a server in the foreground, with its log and its metrics."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import NamedTuple

import trio

from appliance.cluster.settings.configuration import Configuration
from appliance.processes.lifecycle import Lifecycle
from appliance.processes.metrics import serving_metrics
from appliance.processes.notify import Notifier
from appliance.processes.supervisor import configure_process
from cbfs.metrics import Sample
from cbfs.tasks import background_tasks
from cbfs.transport.endpoint import format_address

log = logging.getLogger(__name__)


class Started(NamedTuple):
    message: str
    collect: Callable[[], Iterable[Sample]]


def run_service(configuration: Configuration, main: Callable[[trio.TaskStatus[Started]], Awaitable[None]]) -> None:
    """Returns when `main` does, or once SIGTERM or SIGINT has cancelled it and it has cleaned up."""

    async def run_main(task_status: trio.TaskStatus[Started]) -> None:
        await main(task_status)
        lifecycle.stop()

    @asynccontextmanager
    async def running() -> AsyncIterator[str]:
        async with background_tasks() as nursery:
            started: Started = await nursery.start(run_main)
            with serving_metrics(configuration.metrics, started.collect) as port:
                if configuration.metrics and port:
                    log.info("metrics are at http://%s/metrics", format_address(configuration.metrics[0], port))
                log.info("%s", started.message)
                yield started.message

    lifecycle = Lifecycle(Notifier.take_from_environment())
    configure_process(configuration.log_level)
    lifecycle.run(running())
