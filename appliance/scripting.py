"""A Python program's way in: the cluster and keys of `CBFS_HOME`, started or made if they need to be."""

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractContextManager, asynccontextmanager

import trio

from appliance.processes.startup import ensure_up
from cbfs.home import connection
from cbfs.home.layout import Home
from cbfs.home.secret_access import start_proxies
from cbfs.jobs.runner import JobFailed, Response, Runner, SecretsNotApplicableHere, SecretsNotDeclaredInManifest
from cbfs.volume.blocking import Blocking, BlockingClient, blocking, blocking_method, held_open
from cbfs.volume.client import Client

__all__ = [
    "BlockingRunner",
    "JobFailed",
    "Response",
    "Runner",
    "SecretsNotApplicableHere",
    "SecretsNotDeclaredInManifest",
    "connect",
    "connect_async",
    "open_runner",
    "open_runner_async",
]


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


class BlockingRunner(Blocking[Runner]):
    submit = blocking_method(Runner.submit)
    result = blocking_method(Runner.result)
    http = blocking_method(Runner.http)
    mcp = blocking_method(Runner.mcp)
    start = blocking_method(Runner.start)
    llm = blocking_method(Runner.llm)


@asynccontextmanager
async def open_runner_async(
    secrets: Sequence[str] = (), *, name: str | None = None, home: str | os.PathLike[str] | None = None
) -> AsyncIterator[Runner]:
    async with connect_async(home) as client:
        await trio.to_thread.run_sync(start_proxies, Home(home))
        yield Runner(client, secrets, name=name)


def open_runner(
    secrets: Sequence[str] = (), *, name: str | None = None, home: str | os.PathLike[str] | None = None
) -> AbstractContextManager[BlockingRunner]:
    """`secrets` is the manifest. With `name`, it is that actor's, and can only shrink from one run to the next."""
    return held_open(open_runner_async(secrets, name=name, home=home), BlockingRunner)
