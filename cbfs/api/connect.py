"""Connecting to the cluster and keys of a `CBFS_HOME`, which are started, or made, if they need to be."""

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from cbfs.api.blocking import BlockingClient, BlockingRunner
from cbfs.api.loop_thread import LoopThread, T
from cbfs.builtin_errors import builtin_errors
from cbfs.errors import UnavailableError
from cbfs.home import child_calls, connection
from cbfs.home.credentials import find_passphrase
from cbfs.home.layout import Home, read_document
from cbfs.home.secret_access import start_proxies
from cbfs.jobs.runner import Runner
from cbfs.volume.client import Client, with_boundary

HomePath = str | os.PathLike[str] | None

_PING_TIMEOUT = 5


async def _is_ready(home: Home) -> bool:
    """A passphrase that the key agent does not recognise is left to the full start-up, which refuses a wrong one."""
    if read_document(home.setup_file) is None:
        return False
    try:
        for daemon in [home.key_agent, *[home.embedded_cluster] * home.has_embedded_cluster]:
            await daemon.call_async("ping", _PING_TIMEOUT)
        if passphrase := find_passphrase():
            return bool((await home.key_agent.call_async("check_passphrase", passphrase=passphrase))["matches"])
    except UnavailableError:
        return False
    return True


@asynccontextmanager
async def _client(home: Home) -> AsyncIterator[Client]:
    with builtin_errors():
        if not await _is_ready(home):
            await child_calls.call("start", home)
    async with with_boundary(connection.connect(home)) as client:
        client.home = home
        yield client


@asynccontextmanager
async def _runner(secrets: Sequence[str], name: str | None, home: Home) -> AsyncIterator[Runner]:
    async with _client(home) as client:
        with builtin_errors():
            runner = Runner(client, secrets, name=name)
            await trio.to_thread.run_sync(start_proxies, home, abandon_on_cancel=True)
        yield runner


@asynccontextmanager
async def _in_any_loop(opening: AbstractAsyncContextManager[T]) -> AsyncIterator[T]:
    async with opening if trio.lowlevel.in_trio_task() else LoopThread.under_asyncio(opening) as opened:
        yield opened


def connect(home: HomePath = None) -> BlockingClient:
    """A client whose calls block. Use it in a `with` block, or call `close` when you have finished."""
    return BlockingClient.open_in_thread(_client(Home(home)))


def connect_async(home: HomePath = None) -> AbstractAsyncContextManager[Client]:
    """For `async with`, under asyncio or trio."""
    return _in_any_loop(_client(Home(home)))


def open_runner(secrets: Sequence[str] = (), *, name: str | None = None, home: HomePath = None) -> BlockingRunner:
    """Submits jobs. `secrets` is every key that they may name.

    With `name`, that list belongs to the actor of that name, and can only shrink from one run to the next.
    """
    return BlockingRunner.open_in_thread(_runner(secrets, name, Home(home)))


def open_runner_async(
    secrets: Sequence[str] = (), *, name: str | None = None, home: HomePath = None
) -> AbstractAsyncContextManager[Runner]:
    """As `open_runner`, for `async with` under asyncio or trio."""
    return _in_any_loop(_runner(secrets, name, Home(home)))
