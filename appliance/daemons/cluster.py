"""The embedded cluster's process."""

from collections.abc import Callable
from typing import Any

import trio

from appliance.cluster.embedded import EmbeddedCluster
from appliance.daemons.service import serve_until_stopped
from appliance.home import Home
from cbfs.processors import leaving_one_core_free


def run(home: Home, orders: dict[str, Any], ready: Callable[[], None]) -> None:
    async def serve() -> None:
        async with EmbeddedCluster.open(home) as cluster:
            await serve_until_stopped(home, "cluster", cluster.operations(), ready)

    with leaving_one_core_free():
        trio.run(serve)
