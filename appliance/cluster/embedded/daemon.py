"""The embedded cluster's process."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import trio

from appliance.cluster.embedded.servers import EmbeddedCluster
from appliance.processes.lifecycle import Lifecycle
from cbfs.cpu_affinity import leaving_one_core_free
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.local.messages import Message, NotRunningError
from cbfs.retry import Backoff
from cbfs.tasks import background_tasks

log = logging.getLogger(__name__)

_PROXY_START_BACKOFF = Backoff(1.0, 30.0)


def run(home: Home, options: dict[str, Any], ready: Callable[[], None]) -> None:
    lifecycle = Lifecycle()
    with leaving_one_core_free():
        lifecycle.run(_running(home, lifecycle), ready)


@asynccontextmanager
async def _running(home: Home, lifecycle: Lifecycle) -> AsyncIterator[str]:
    async def start_proxies(_: Message) -> Message:
        if cluster.proxies.sealing_key is None:
            answer = await home.key_agent.call_async("proxy_sealing_key")
            key = SecretKey.parse(answer["key"])
        await cluster.proxies.unlock(cluster.proxies.sealing_key or key)
        return {}

    async def start_proxies_once_the_agent_is_up() -> None:
        delays = _PROXY_START_BACKOFF.delays()
        while cluster.proxies.sealing_key is None:
            await trio.sleep(next(delays))
            try:
                await start_proxies({})
            except (CbfsError, OSError) as error:
                level = logging.DEBUG if isinstance(error, NotRunningError) else logging.WARNING
                log.log(level, "no proxies: %s", error)

    async with EmbeddedCluster.open(home) as cluster, background_tasks() as nursery:
        nursery.start_soon(start_proxies_once_the_agent_is_up)
        operations = {**cluster.operations(), "start_proxies": start_proxies}
        async with lifecycle.listening(home.embedded_cluster, operations):
            yield "the embedded cluster is serving"
