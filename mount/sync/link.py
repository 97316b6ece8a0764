"""The FUSE process's link to the sync worker: it starts one, sends it requests, and restarts it if it dies.

This is not a `Daemon` call, which opens a connection for each request and carries JSON. Every read that misses the
cache comes through here, so requests share one socket pair, many at a time, and file data is sent as plain bytes.
"""

import logging
import os
import signal
import socket
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import count

import trio

from cbfs.immutable import immutable
from cbfs.processes import wait_for_exit
from cbfs.retry import RestartPolicy
from mount.sync.protocol import WORKER_DIED, Answer, Pipe, Question, Reply, Request

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Pending:
    answered: trio.Event = field(default_factory=trio.Event)
    reply: Reply = WORKER_DIED


@immutable
class ForkedWorker:
    """A worker that was forked before the FUSE process had threads or keys. It waits to be sent the cache's lock."""

    pid: int
    connection: socket.socket

    @classmethod
    def start(cls, serve: Callable[[], None]) -> "ForkedWorker":
        """`serve` runs in the fork, with the same descriptors and process group as a worker started by command."""
        ours, theirs = socket.socketpair()
        if pid := os.fork():
            theirs.close()
            return cls(pid, ours)
        try:
            ours.close()
            os.setpgid(0, 0)
            with theirs, open(os.devnull, "wb") as null:
                os.dup2(theirs.fileno(), 0)
                os.dup2(null.fileno(), 1)
                _, lock, _, _ = socket.recv_fds(theirs, 1, 1)
            if lock:
                serve()
        except Exception:
            log.exception("the sync worker failed")
        finally:
            os._exit(1)

    def share_lock(self, descriptor: int) -> None:
        with suppress(ConnectionError):
            socket.send_fds(self.connection, [b"\0"], [descriptor])

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    async def wait(self) -> int:
        await wait_for_exit(self.pid)
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


class WorkerProcess:
    """`command` must serve `worker.serve` on its standard input. It shares the cache's lock."""

    def __init__(self, command: Sequence[str], lock_descriptor: int, first: ForkedWorker | None = None) -> None:
        self.pid: int | None = None
        self._first = first
        self._command = command
        self._lock_descriptor = lock_descriptor
        self._pipe: Pipe | None = None
        self._started = trio.Event()
        self._pending: dict[int, _Pending] = {}
        self._serials = count()

    async def ask(self, request: Request) -> Reply:
        while self._pipe is None:
            await self._started.wait()
        serial, pending = next(self._serials) % 2**32, _Pending()
        self._pending[serial] = pending
        try:
            with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                await self._pipe.send(Question(serial, request))
                await pending.answered.wait()
        finally:
            self._pending.pop(serial, None)
        return pending.reply

    async def tell(self, request: Request) -> None:
        if self._pipe:
            with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                await self._pipe.send(Question(next(self._serials) % 2**32, request))

    async def _start(self) -> tuple[ForkedWorker | trio.Process, socket.socket]:
        if first := self._first:
            self._first = None
            first.share_lock(self._lock_descriptor)
            return first, first.connection
        ours, theirs = socket.socketpair()
        with theirs, ExitStack() as on_failure:
            on_failure.enter_context(ours)
            process = await trio.lowlevel.open_process(
                self._command,
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                pass_fds=[self._lock_descriptor],
                process_group=0,
            )
            on_failure.pop_all()
        return process, ours

    async def run(self) -> None:
        restarts = RestartPolicy()
        while True:
            started, (process, ours) = trio.current_time(), await self._start()
            with ours:
                self.pid = process.pid
                try:
                    async with trio.SocketStream(trio.socket.from_stdlib_socket(ours)) as stream:
                        await self._receive_answers(Pipe(stream))
                finally:
                    process.kill()
                    with trio.CancelScope(shield=True):
                        status = await process.wait()
            log.warning("the sync worker ended with status %s", status)
            await trio.sleep(restarts.delay_after(status, trio.current_time() - started))

    async def _receive_answers(self, pipe: Pipe) -> None:
        self._pipe = pipe
        self._started.set()
        try:
            with suppress(trio.BrokenResourceError):
                while True:
                    answer = await pipe.receive(Answer)
                    if pending := self._pending.get(answer.serial):
                        pending.reply = answer.reply
                        pending.answered.set()
        finally:
            self._pipe, self._started = None, trio.Event()
            for pending in self._pending.values():
                pending.answered.set()
