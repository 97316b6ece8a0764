"""A Python program's way in: the cluster and keys of `CBFS_HOME`, started or made if they need to be."""

import os
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, asynccontextmanager

import trio

from appliance import connection
from appliance.home import Home
from appliance.startup import ensure_up
from cbfs.volume.blocking import BlockingClient, blocking
from cbfs.volume.client import Client


@asynccontextmanager
async def connect_async(home: str | os.PathLike[str] | None = None) -> AsyncIterator[Client]:
    """For a program that runs under trio."""
    chosen = Home(home)
    await trio.to_thread.run_sync(ensure_up, chosen)
    async with connection.connect(chosen) as client:
        yield client


def connect(home: str | os.PathLike[str] | None = None) -> AbstractContextManager[BlockingClient]:
    """For a plain script."""
    return blocking(connect_async(home))
