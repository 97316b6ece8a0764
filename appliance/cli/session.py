"""Running one command's work against the cluster."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from appliance.cli.output import say
from appliance.processes.startup import ensure_up
from cbfs.home.layout import Home
from cbfs.processes import freeze_heap

if TYPE_CHECKING:
    from cbfs.volume.client import Client

T = TypeVar("T")


def ready_home() -> Home:
    home = Home()
    ensure_up(home, say)
    return home


def home_with_proxies() -> Home:
    from cbfs.home.secret_access import start_proxies

    home = ready_home()
    start_proxies(home)
    return home


def with_client(home: Home, work: "Callable[[Client], Awaitable[T]]") -> T:
    import logging

    import trio

    from appliance.processes.allocator import tune_allocator
    from cbfs.home.connection import connect

    async def run() -> T:
        async with connect(home) as client:
            return await work(client)

    # Commands sum up damage themselves, in one line.
    logging.getLogger("cbfs").setLevel(logging.ERROR)
    tune_allocator()
    freeze_heap()
    return trio.run(run)
