"""`Client` and `Volume` for scripts with no event loop. The network runs in a thread of its own."""

import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AbstractContextManager, contextmanager
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import trio

from cbfs.chain.names import LATEST
from cbfs.chain.records import StorageCommitment
from cbfs.history.changes import PathChange
from cbfs.history.history import History, LogEntry, Ref
from cbfs.manifest.paths import PathLike
from cbfs.volume.client import Client
from cbfs.volume.volume import Committed, Volume

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
B = TypeVar("B", bound="Blocking[Any]")


class Blocking(Generic[T]):
    def __init__(self, inner: T, token: trio.lowlevel.TrioToken) -> None:
        self._inner = inner
        self._token = token

    def _wait(self, action: Callable[[], Awaitable[R]]) -> R:
        async def run() -> R:
            return await action()

        return trio.from_thread.run(run, trio_token=self._token)

    def _each(self, items: AsyncIterator[R]) -> Iterator[R]:
        while (item := self._wait(lambda: anext(items, None))) is not None:
            yield item


def blocking_method(
    method: Callable[Concatenate[T, P], Coroutine[Any, Any, R]],
) -> Callable[Concatenate[Any, P], R]:
    @wraps(method)
    def call(self: Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._wait(lambda: method(self._inner, *args, **kwargs))

    return call


class BlockingVolume(Blocking[Volume]):
    put = blocking_method(Volume.put)
    upload = blocking_method(Volume.upload)
    get = blocking_method(Volume.get)
    download = blocking_method(Volume.download)
    stat = blocking_method(Volume.stat)
    list = blocking_method(Volume.list)
    remove = blocking_method(Volume.remove)
    commit = blocking_method(Volume.commit)
    verify = blocking_method(Volume.verify)
    compact = blocking_method(Volume.compact)
    rebalance = blocking_method(Volume.rebalance)

    @property
    def info(self) -> StorageCommitment:
        return self._inner.info

    @property
    def head(self) -> Committed:
        return self._inner.head

    def stream(self, path: PathLike) -> Iterator[bytes]:
        return self._each(self._inner.stream(path))


def _opening(
    method: Callable[Concatenate[T, P], Coroutine[Any, Any, Volume]],
) -> Callable[Concatenate[Any, P], BlockingVolume]:
    @wraps(method)
    def call(self: Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> BlockingVolume:
        return BlockingVolume(self._wait(lambda: method(self._inner, *args, **kwargs)), self._token)

    return call


class BlockingHistory(Blocking[History]):
    resolve = blocking_method(History.resolve)
    resolve_kept = blocking_method(History.resolve_kept)
    snapshots = blocking_method(History.snapshots)
    create_snapshot = blocking_method(History.create_snapshot)
    delete_snapshot = blocking_method(History.delete_snapshot)
    diff = blocking_method(History.diff)
    restore = blocking_method(History.restore)
    open = _opening(History.open)

    def log(self, limit: int | None = None) -> Iterator[LogEntry]:
        return self._each(self._inner.log(limit))

    def patch(self, old: Ref, new: Ref = LATEST) -> Iterator[tuple[PathChange, bytes]]:
        return self._each(self._inner.patch(old, new))


class BlockingClient(Blocking[Client]):
    create = _opening(Client.create)
    open = _opening(Client.open)
    volumes = blocking_method(Client.volumes)
    delete = blocking_method(Client.delete)
    undelete = blocking_method(Client.undelete)
    top_up = blocking_method(Client.top_up)

    def history(self, name: str) -> BlockingHistory:
        return BlockingHistory(self._wait(lambda: self._inner.history(name)), self._token)


def blocking(connection: AbstractAsyncContextManager[Client]) -> AbstractContextManager[BlockingClient]:
    """Takes what `Client.connect` returns."""
    return held_open(connection, BlockingClient)


@contextmanager
def held_open(
    connection: AbstractAsyncContextManager[T], wrap: Callable[[T, trio.lowlevel.TrioToken], B]
) -> Iterator[B]:
    started = Future[tuple[B, trio.CancelScope]]()

    async def hold_open() -> None:
        try:
            async with connection as client:
                with trio.CancelScope() as scope:
                    started.set_result((wrap(client, trio.lowlevel.current_trio_token()), scope))
                    await trio.sleep_forever()
        except Exception as error:
            if started.done():
                raise
            started.set_exception(error)

    thread = threading.Thread(target=trio.run, args=(hold_open,), name="cbfs", daemon=True)
    thread.start()
    client, scope = started.result()
    try:
        yield client
    finally:
        client._token.run_sync_soon(scope.cancel)
        thread.join()
