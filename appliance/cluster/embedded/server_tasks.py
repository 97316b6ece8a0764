"""The embedded cluster's relays, or its proxies: tasks of one process that can be stopped and started one by one."""

import socket
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import trio

from appliance.cluster.embedded.plan import HOST
from cbfs.errors import ConflictError
from cbfs.transport.server import bind

T = TypeVar("T")


def on_port_if_free(open_socket: Callable[[str, int], socket.socket], port: int, host: str = HOST) -> socket.socket:
    try:
        return open_socket(host, port)
    except ConflictError:
        return open_socket(host, 0)


class ServerTasks(Generic[T]):
    """`running` has what each daemon reported when it started."""

    def __init__(self, nursery: trio.Nursery, host: str) -> None:
        self._host = host
        self.running: dict[int, T] = {}
        self._nursery = nursery
        self._stops: dict[int, tuple[trio.CancelScope, trio.Event]] = {}

    async def start(self, index: int, entry: dict[str, Any], daemon: Callable[..., Awaitable[None]]) -> T:
        """`entry` is the daemon's part of the plan, and is given the port that was bound."""
        scope, stopped = trio.CancelScope(), trio.Event()

        async def run(task_status: trio.TaskStatus[T]) -> None:
            with scope, on_port_if_free(bind, entry["port"], self._host) as udp:
                entry["port"] = udp.getsockname()[1]
                await daemon(udp, task_status=task_status)
            stopped.set()

        self.running[index] = await self._nursery.start(run)
        self._stops[index] = (scope, stopped)
        return self.running[index]

    async def stop(self, index: int) -> None:
        scope, stopped = self._stops.pop(index)
        del self.running[index]
        scope.cancel()
        await stopped.wait()
