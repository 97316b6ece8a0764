"""The FUSE process's end of the worker: it starts one, asks it things, and replaces it if it dies."""

import logging
import socket
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import trio

from mount.sync.protocol import WORKER_DIED, Answer, Pipe, Question, Reply, Request

log = logging.getLogger(__name__)

_RESTART_PAUSE = 0.5


@dataclass(slots=True)
class _Pending:
    answered: trio.Event = field(default_factory=trio.Event)
    reply: Reply = WORKER_DIED


class WorkerProcess:
    """`command` must serve `worker.serve` on its standard input. It shares the cache's lock."""

    def __init__(self, command: Sequence[str], lock_descriptor: int) -> None:
        self.pid: int | None = None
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

    async def run(self) -> None:
        while True:
            ours, theirs = socket.socketpair()
            with ours:
                with theirs:
                    process = await trio.lowlevel.open_process(
                        self._command,
                        stdin=theirs,
                        stdout=subprocess.DEVNULL,
                        pass_fds=[self._lock_descriptor],
                        process_group=0,
                    )
                self.pid = process.pid
                try:
                    async with trio.SocketStream(trio.socket.from_stdlib_socket(ours)) as stream:
                        await self._receive_answers(Pipe(stream))
                finally:
                    process.kill()
                    with trio.CancelScope(shield=True):
                        await process.wait()
            log.warning("the sync worker ended with status %s", process.returncode)
            await trio.sleep(_RESTART_PAUSE)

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
