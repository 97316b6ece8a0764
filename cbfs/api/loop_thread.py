"""A thread whose trio event loop holds a connection open, for a program that has asyncio or no event loop."""

import atexit
import threading
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Generic, Protocol, TypeVar, cast

import trio

from cbfs.boundary import Boundary, new_future, wait_for, wait_for_async
from cbfs.builtin_errors import with_builtin_base
from cbfs.errors import InvalidError, first_leaf

_EXIT_TIMEOUT = 5.0
"""A worker may be stuck reading a user's source, which must not keep the interpreter from exiting."""


class Connected(Protocol):
    boundary: Boundary | None


T = TypeVar("T", bound=Connected)


class LoopThread(Generic[T]):
    def __init__(self, connection: AbstractAsyncContextManager[T]) -> None:
        self.boundary: Boundary | None = None
        self._opened, self._ended, self._token = new_future(), new_future(), new_future()
        self._scope = trio.CancelScope()
        self._thread = threading.Thread(target=self._run, args=(connection,), name="cbfs", daemon=True)
        atexit.register(self.close, _EXIT_TIMEOUT)
        self._thread.start()

    def _run(self, connection: AbstractAsyncContextManager[T]) -> None:
        failure: BaseException = InvalidError("the client was closed while it was connecting")
        try:
            trio.run(self._hold_open, connection)
        except BaseException as error:
            failure = first_leaf(error)
            if self._opened.done():
                raise
        finally:
            atexit.unregister(self.close)
            for future in (self._token, self._opened):
                if not future.done():
                    future.set_exception(with_builtin_base(failure))
            self._ended.set_result(None)

    async def _hold_open(self, connection: AbstractAsyncContextManager[T]) -> None:
        self._token.set_result(trio.lowlevel.current_trio_token())
        with self._scope:
            async with connection as connected:
                self.boundary = connected.boundary
                self._opened.set_result(connected)
                await trio.sleep_forever()

    def wait_until_open(self) -> T:
        return cast(T, wait_for(self._opened, self.stop))

    def stop(self) -> None:
        """Cancels the calls in progress, and does not wait for them."""
        if self.boundary and self.boundary.is_inherited:
            return
        with suppress(trio.RunFinishedError):
            self._token.result().run_sync_soon(self._scope.cancel)

    def _warn_and_stop(self) -> None:
        """The warning comes from the user's thread, where it has a line to point at and may be made an error."""
        try:
            if self.boundary:
                self.boundary.is_closed = True
                self.boundary.warn_of_all()
        finally:
            self.stop()

    def close(self, timeout: float | None = None) -> None:
        try:
            self._warn_and_stop()
        finally:
            if not self.boundary or self.boundary.may_block:
                self._thread.join(timeout)

    @classmethod
    @asynccontextmanager
    async def under_asyncio(cls, connection: AbstractAsyncContextManager[T]) -> AsyncIterator[T]:
        thread = cls(connection)
        try:
            yield await wait_for_async(thread._opened, thread.stop)
        finally:
            try:
                thread._warn_and_stop()
            finally:
                await wait_for_async(thread._ended, thread.stop)
