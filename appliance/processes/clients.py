"""Running one piece of work against a home's cluster from blocking code. Trio is loaded only when that is done."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from cbfs.home.layout import Home

if TYPE_CHECKING:
    from cbfs.volume.client import Client

T = TypeVar("T")


def run_with_client(home: Home, work: "Callable[[Client], Awaitable[T]]") -> T:
    import trio

    from cbfs.home.connection import connect

    async def run() -> T:
        async with connect(home) as client:
            return await work(client)

    return trio.run(run)
