"""`Client` and `Volume` for scripts with no event loop. The network runs in a thread of its own."""

import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, contextmanager
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import trio

from cbfs.chain.records import StorageCommitment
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

    @property
    def info(self) -> StorageCommitment:
        return self._inner.info

    @property
    def head(self) -> Committed:
        return self._inner.head

    def stream(self, path: PathLike) -> Iterator[bytes]:
        chunks = self._inner.stream(path)
        while chunk := self._wait(lambda: anext(chunks, b"")):
            yield chunk


def _opening(
    method: Callable[Concatenate[Client, P], Coroutine[Any, Any, Volume]],
) -> Callable[Concatenate[Any, P], BlockingVolume]:
    @wraps(method)
    def call(self: _Blocking[Client], /, *args: P.args, **kwargs: P.kwargs) -> BlockingVolume:
        return BlockingVolume(self._wait(lambda: method(self._inner, *args, **kwargs)), self._token)

    return call


class BlockingClient(_Blocking[Client]):
    create = _opening(Client.create)
    open = _opening(Client.open)
    volumes = _blocking(Client.volumes)
    delete = _blocking(Client.delete)
    undelete = _blocking(Client.undelete)
    top_up = _blocking(Client.top_up)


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
