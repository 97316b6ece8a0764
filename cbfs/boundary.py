"""Where a user's program meets a client, whose work is all done in one trio event loop.

A call may come from that loop, from asyncio, or from a plain thread. It is carried to the loop, cancellation is
carried after it, and its error comes back with a built-in base. The daemons' own clients have no boundary.
"""

import inspect
import os
import sys
import threading
import warnings
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from functools import partial, wraps
from types import FrameType
from typing import Any, Protocol, TypeVar, cast
from weakref import WeakValueDictionary

import trio

from cbfs.builtin_errors import builtin_errors, with_builtin_base
from cbfs.errors import InvalidError, UncommittedChangesWarning
from cbfs.tasks import background_tasks

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_CLOSED = "the client is closed; connect again"
_FORKED = "a client cannot be used after a fork; connect again in the child process"

_SIGNAL_CHECK_INTERVAL = 0.2
"""A signal that arrives just before a wait, or in another thread, does not end the wait."""

_in_call = ContextVar("in_call", default=False)
"""True in the task of a public call, and in the tasks and worker threads that it starts."""

_held_locks = ContextVar[tuple[object, ...]]("held_locks", default=())
"""One mark for each `CallLock` taken by this call, or by a call that is waiting for this one."""


class CallLock:
    """A lock that refuses a call made by its holder's own source or callback, which would wait for ever."""

    def __init__(self) -> None:
        self._lock = trio.Lock()
        self._mark: object = None

    async def __aenter__(self) -> None:
        if self._mark in (held := _held_locks.get()):
            raise InvalidError("the volume is busy with the call that this source or callback serves; call afterwards")
        await self._lock.acquire()
        self._mark = object()
        _held_locks.set((*held, self._mark))

    async def __aexit__(self, *_: object) -> None:
        _held_locks.set(_held_locks.get()[:-1])
        self._mark = None
        self._lock.release()


class Uncommitted(Protocol):
    def take_warning(self) -> str | None: ...


def _refusal(message: str) -> BaseException:
    return with_builtin_base(InvalidError(message))


def new_future() -> Future[Any]:
    """One that only its producer ends: `asyncio.wrap_future` cannot cancel it."""
    future = Future[Any]()
    future.set_running_or_notify_cancel()
    return future


def wait_for(future: Future[R], cancel: Callable[[], None], start: Callable[[], None] = lambda: None) -> R:
    """After a Ctrl-C it waits for the work to stop, so that nothing changes later. A second Ctrl-C does not wait."""

    def until_done() -> None:
        while not future.done():
            with suppress(TimeoutError):
                future.exception(_SIGNAL_CHECK_INTERVAL)

    try:
        start()
        until_done()
    except BaseException:
        cancel()
        until_done()
        raise
    return future.result()


async def wait_for_async(future: Future[R], cancel: Callable[[], None]) -> R:
    """As `wait_for`, under asyncio."""
    import asyncio

    async def until_done() -> None:
        wrapped = asyncio.wrap_future(future)
        try:
            await asyncio.wait([wrapped])
        finally:
            # Otherwise asyncio logs an error that nobody has looked at.
            wrapped.cancel()

    try:
        await until_done()
    except asyncio.CancelledError:
        cancel()
        await until_done()
        raise
    return future.result()


class Boundary:
    def __init__(self, calls: trio.Nursery) -> None:
        self.volumes = WeakValueDictionary[int, Uncommitted]()
        self.is_closed = False
        self._calls = calls
        self._token = trio.lowlevel.current_trio_token()
        self._thread = threading.current_thread()
        self._pid = os.getpid()

    @classmethod
    @asynccontextmanager
    async def open(cls) -> AsyncIterator["Boundary"]:
        async with background_tasks() as calls:
            boundary = cls(calls)
            try:
                yield boundary
            finally:
                boundary.is_closed = True
                boundary.warn_of_all()

    @property
    def is_inherited(self) -> bool:
        """This process is a fork, and has no copy of the loop's thread."""
        return os.getpid() != self._pid

    @property
    def may_block(self) -> bool:
        """False in a thread that the loop or one of its calls depends on."""
        return threading.current_thread() is not self._thread and not _in_call.get()

    def check_usable(self) -> None:
        if self.is_closed or self.is_inherited:
            raise _refusal(_CLOSED if self.is_closed else _FORKED)

    async def _call(self, action: Callable[[], Awaitable[R]]) -> R:
        mark = _in_call.set(True)
        try:
            with builtin_errors():
                return await action()
        finally:
            _in_call.reset(mark)

    def _prepare(self, action: Callable[[], Awaitable[R]]) -> tuple[Future[R], Callable[[], None], Callable[[], None]]:
        """Returns a call's outcome, and the functions that cancel and start it. They work from any thread."""
        self.check_usable()
        future, scope, has_started, held = new_future(), trio.CancelScope(), False, _held_locks.get()

        def refuse() -> None:
            if not future.done():
                future.set_exception(_refusal(_CLOSED))

        async def call() -> None:
            _held_locks.set(held)
            try:
                with scope:
                    future.set_result(await self._call(action))
            except trio.Cancelled:
                raise
            except BaseException as error:
                future.set_exception(error)
            finally:
                refuse()

        def start() -> None:
            nonlocal has_started
            has_started = not self.is_closed
            self._calls.start_soon(call) if has_started else refuse()

        def cancel() -> None:
            scope.cancel() if has_started else refuse()

        def in_loop(function: Callable[[], None]) -> None:
            try:
                self._token.run_sync_soon(function)
            except trio.RunFinishedError:
                refuse()

        return future, partial(in_loop, cancel), partial(in_loop, start)

    def wait(self, action: Callable[[], Awaitable[R]]) -> R:
        """Runs `action` in the loop, and blocks until it ends."""
        if threading.current_thread() is self._thread:
            raise _refusal("a progress callback cannot call the client that it reports on")
        return wait_for(*self._prepare(action))

    async def run(self, action: Callable[[], Awaitable[R]]) -> R:
        """Runs `action` in the loop, for a caller in any event loop."""
        if threading.current_thread() is self._thread:
            if _in_call.get():
                return await action()
            self.check_usable()
            return await self._call(action)
        future, cancel, start = self._prepare(action)
        start()
        if not trio.lowlevel.in_trio_task():
            return await wait_for_async(future, cancel)
        try:
            return await trio.to_thread.run_sync(future.result, abandon_on_cancel=True)
        finally:
            cancel()

    def warn_of(self, volume: Uncommitted) -> None:
        if self.is_inherited or not (message := volume.take_warning()):
            return
        frame: FrameType | None = sys._getframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cbfs", "contextlib"):
            frame = frame.f_back
        # At exit no line of the program is running.
        place = (frame.f_code.co_filename, frame.f_lineno) if frame else ("sys", 1)
        # With no registry, Python shows it every time, and not just once for each line.
        warnings.warn_explicit(message, UncommittedChangesWarning, *place)

    def warn_of_all(self) -> None:
        for reference in self.volumes.valuerefs():
            if volume := reference():
                self.warn_of(volume)


def public(method: F) -> F:
    """Sends a coroutine or async generator method's calls through its object's `boundary`, if it has one."""

    @wraps(method)
    async def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self.boundary is None:
            return await method(self, *args, **kwargs)
        return await self.boundary.run(lambda: method(self, *args, **kwargs))

    @wraps(method)
    async def iterate(self: Any, /, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        items = method(self, *args, **kwargs)

        async def step() -> Any:
            return await anext(items, None)

        while (item := await (self.boundary.run(step) if self.boundary else step())) is not None:
            yield item

    return cast(F, iterate if inspect.isasyncgenfunction(method) else call)
