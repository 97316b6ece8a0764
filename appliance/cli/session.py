"""Running one command's work against the cluster."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from appliance.cli.output import say
from appliance.processes.clients import run_with_client
from appliance.processes.startup import ensure_up
from cbfs.home.layout import Home
from cbfs.home.secret_access import start_proxies
from cbfs.processes import freeze_heap

if TYPE_CHECKING:
    from cbfs.volume.client import Client
    from cbfs.volume.repository import Repository

T = TypeVar("T")


def ready_home() -> Home:
    home = Home()
    ensure_up(home, say)
    return home


def home_with_proxies() -> Home:
    home = ready_home()
    start_proxies(home)
    return home


def with_client(home: Home, work: "Callable[[Client], Awaitable[T]]") -> T:
    import logging

    from appliance.processes.allocator import tune_allocator

    # Commands sum up damage themselves, in one line.
    logging.getLogger("cbfs").setLevel(logging.ERROR)
    tune_allocator()
    freeze_heap()
    return run_with_client(home, work)


async def open_with_caches(home: Home, client: "Client", head: str) -> "Repository":
    """Opens `VOLUME` or `VOLUME@FORK` so that it looks in the mounts' caches before it asks a relay."""
    from appliance.mounts.shared_caches import shared_caches
    from mount.cache.objects import OthersObjects

    state, fork = await client.head(head)
    key = await client.ledger.credentials.cache_key(state.volume.volume_id)
    return await client.repository(state, fork, cache=OthersObjects(shared_caches(home, state.volume.volume_name), key))
