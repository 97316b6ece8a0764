"""The embedded cluster's process."""

import logging
from collections.abc import Callable
from typing import Any

import trio

from appliance.cluster.embedded.servers import EmbeddedCluster
from appliance.processes.control_socket import serve_until_stopped
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.local.messages import Message, NotRunningError
from cbfs.processors import leaving_one_core_free
from cbfs.retry import Backoff
from cbfs.tasks import background_tasks

log = logging.getLogger(__name__)

_PROXY_START_BACKOFF = Backoff(1.0, 30.0)


def run(home: Home, orders: dict[str, Any], ready: Callable[[], None]) -> None:
    with leaving_one_core_free():
        trio.run(_serve, home, ready)


async def _serve(home: Home, ready: Callable[[], None]) -> None:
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
                log.log(
                    logging.DEBUG if isinstance(error, NotRunningError) else logging.WARNING, "no proxies: %s", error
                )

    async with EmbeddedCluster.open(home) as cluster, background_tasks() as nursery:
        nursery.start_soon(start_proxies_once_the_agent_is_up)
        await serve_until_stopped(home, "cluster", {**cluster.operations(), "start_proxies": start_proxies}, ready)
