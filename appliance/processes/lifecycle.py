"""The life cycle of a daemon: start, report readiness, serve until told to stop, and clean up."""

import signal
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from appliance.processes.notify import Notifier
from cbfs.local import streams
from cbfs.local.daemon import Daemon
from cbfs.local.messages import Message
from cbfs.processes import freeze_heap
from cbfs.tasks import background_tasks

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Lifecycle:
    """A stop during start-up cancels the start-up, unless `must_finish_startup` makes it wait."""

    def __init__(self, notifier: Notifier | None = None, *, must_finish_startup: bool = False) -> None:
        self._notifier = notifier or Notifier()
        self._must_finish_startup = must_finish_startup
        self._startup = trio.CancelScope()
        self._is_ready = False
        self._stopping = trio.Event()

    def run(self, running: AbstractAsyncContextManager[str], on_ready: Callable[[], None] = lambda: None) -> None:
        """Entering `running` starts the daemon and gives its status line. Leaving it cleans up."""
        trio.run(self._run, running, on_ready)

    def stop(self) -> None:
        self._stopping.set()
        if not self._is_ready and not self._must_finish_startup:
            self._startup.cancel()

    @asynccontextmanager
    async def listening(self, daemon: Daemon, operations: Mapping[str, streams.Operation]) -> AsyncIterator[None]:
        """Serves `operations`, and `ping` and `stop`, at the daemon's socket."""

        async def ping(_: Message) -> Message:
            return {}

        async def stop(_: Message) -> Message:
            self.stop()
            return {}

        async with background_tasks() as nursery:
            await nursery.start(streams.serve, daemon.socket, {**operations, "ping": ping, "stop": stop})
            yield

    async def _run(self, running: AbstractAsyncContextManager[str], on_ready: Callable[[], None]) -> None:
        async def stop_on_signals() -> None:
            async for _ in signals:
                self._notifier.stopping()
                self.stop()

        with trio.open_signal_receiver(*STOP_SIGNALS) as signals:
            # These tasks outlast `running`, so the watchdog is notified during the clean-up too.
            async with background_tasks() as nursery:
                nursery.start_soon(stop_on_signals)
                nursery.start_soon(self._notifier.keep_watchdog_alive)
                with self._startup:
                    async with running as status:
                        self._is_ready = True
                        freeze_heap()
                        if not self._stopping.is_set():
                            on_ready()
                            self._notifier.ready(status)
                        await self._stopping.wait()
