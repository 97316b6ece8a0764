"""The embedded cluster's process."""

import logging
from collections.abc import Callable
from typing import Any

import trio

from appliance.cluster.embedded.servers import EmbeddedCluster
from appliance.processes.control_socket import serve_until_stopped
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CbfsError
from cbfs.home.agent_protocol import PEER
from cbfs.home.layout import Home
from cbfs.local import streams
from cbfs.local.messages import SILENCE, Message, NotRunningError
from cbfs.processors import leaving_one_core_free
from cbfs.tasks import background_tasks

log = logging.getLogger(__name__)


_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0


def run(home: Home, orders: dict[str, Any], ready: Callable[[], None]) -> None:
    with leaving_one_core_free():
        trio.run(_serve, home, ready)


async def _serve(home: Home, ready: Callable[[], None]) -> None:
    async def start_proxies(_: Message) -> Message:
        if cluster.proxies.sealing_key is None:
            answer = await streams.call(home.socket("agent"), PEER, "proxy_sealing_key", SILENCE)
            key = SecretKey.parse(answer["key"])
        await cluster.proxies.unlock(cluster.proxies.sealing_key or key)
        return {}

    async def start_proxies_once_the_agent_is_up() -> None:
        pause = _FIRST_PAUSE
        while cluster.proxies.sealing_key is None:
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            try:
                await start_proxies({})
            except (CbfsError, OSError) as error:
                log.log(
                    logging.DEBUG if isinstance(error, NotRunningError) else logging.WARNING, "no proxies: %s", error
                )

    async with EmbeddedCluster.open(home) as cluster, background_tasks() as nursery:
        nursery.start_soon(start_proxies_once_the_agent_is_up)
        await serve_until_stopped(home, "cluster", {**cluster.operations(), "start_proxies": start_proxies}, ready)
