"""`Client` and `Volume` for scripts with no event loop. The network runs in a thread of its own."""

import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager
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


class _Blocking(Generic[T]):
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


def _blocking(
    method: Callable[Concatenate[T, P], Coroutine[Any, Any, R]],
) -> Callable[Concatenate[Any, P], R]:
    @wraps(method)
    def call(self: _Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._wait(lambda: method(self._inner, *args, **kwargs))

    return call


class BlockingVolume(_Blocking[Volume]):
    put = _blocking(Volume.put)
    upload = _blocking(Volume.upload)
    get = _blocking(Volume.get)
    download = _blocking(Volume.download)
    stat = _blocking(Volume.stat)
    list = _blocking(Volume.list)
    remove = _blocking(Volume.remove)
    commit = _blocking(Volume.commit)
    verify = _blocking(Volume.verify)
    compact = _blocking(Volume.compact)
    rebalance = _blocking(Volume.rebalance)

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
    def call(self: _Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> BlockingVolume:
        return BlockingVolume(self._wait(lambda: method(self._inner, *args, **kwargs)), self._token)

    return call


class BlockingHistory(_Blocking[History]):
    resolve = _blocking(History.resolve)
    snapshots = _blocking(History.snapshots)
    create_snapshot = _blocking(History.create_snapshot)
    delete_snapshot = _blocking(History.delete_snapshot)
    diff = _blocking(History.diff)
    restore = _blocking(History.restore)
    open = _opening(History.open)

    def log(self, limit: int | None = None) -> Iterator[LogEntry]:
        return self._each(self._inner.log(limit))

    def patch(self, old: Ref, new: Ref = LATEST) -> Iterator[tuple[PathChange, bytes]]:
        return self._each(self._inner.patch(old, new))


class BlockingClient(_Blocking[Client]):
    create = _opening(Client.create)
    open = _opening(Client.open)
    volumes = _blocking(Client.volumes)
    delete = _blocking(Client.delete)
    undelete = _blocking(Client.undelete)
    top_up = _blocking(Client.top_up)

    def history(self, name: str) -> BlockingHistory:
        return BlockingHistory(self._wait(lambda: self._inner.history(name)), self._token)


@contextmanager
def blocking(connection: AbstractAsyncContextManager[Client]) -> Iterator[BlockingClient]:
    """Takes what `Client.connect` returns."""
    started = Future[tuple[BlockingClient, trio.CancelScope]]()

    async def hold_open() -> None:
        try:
            async with connection as client:
                with trio.CancelScope() as scope:
                    started.set_result((BlockingClient(client, trio.lowlevel.current_trio_token()), scope))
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
