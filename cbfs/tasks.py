"""Nurseries whose failures keep their own type, and a task that repeats."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from cbfs.errors import first_leaf


@asynccontextmanager
async def task_group() -> AsyncIterator[trio.Nursery]:
    """Like `trio.open_nursery`, but raises the first failure itself, so that `except CbfsError` works."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        failure = first_leaf(group)
    else:
        return
    raise failure


@asynccontextmanager
async def background_tasks() -> AsyncIterator[trio.Nursery]:
    """A task group whose tasks are cancelled when the block ends."""
    async with task_group() as nursery:
        try:
            yield nursery
        finally:
            nursery.cancel_scope.cancel()


async def every(seconds: float, action: Callable[[], Awaitable[object]]) -> None:
    while True:
        await trio.sleep(seconds)
        await action()
