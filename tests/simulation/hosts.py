"""Machines and the processes on them. A task belongs to the process that started it."""

import contextvars
import logging
import math
from dataclasses import dataclass, field
from typing import Any

import trio
from trio._core import _run

from cbfs.errors import first_leaf

log = logging.getLogger("simulation")

_PROCESS = contextvars.ContextVar("process", default=None)
_RESTART_PAUSE = 1.0


class Killed(BaseException):
    """Unwinds a process that is dead. Nothing that it does from then on reaches a disk or the network."""


def current_process():
    return _PROCESS.get()


def current_host():
    process = _PROCESS.get()
    return process and process.host


@dataclass(eq=False)
class Host:
    name: str
    disk: Any
    boots: int = 0
    is_on: bool = True
    clock_offset: float = 0.0
    sluggishness: float = 0.0
    """Seconds that a thread may wait for its turn."""
    rate: float = math.inf
    """Bytes a second, each way."""
    loss: float = 0.0
    lateness: float = 0.0
    repetition: float = 0.0
    processes: list = field(default_factory=list)

    def cut_power(self, then=lambda: None):
        """The disk is rolled back when every process has unwound, and only then does any start again."""
        if self.is_on:
            self.is_on, self.boots, self._after_power_cut = False, self.boots + 1, then
            for process in self.processes:
                process.kill()

    async def power_on(self):
        while any(process.is_unwinding for process in self.processes):
            await trio.sleep(0.1)
        self.disk.lose_unsynced()
        self._after_power_cut()
        self.is_on = True


class Process:
    """Runs `main` again whenever it ends, as a supervisor would. `expected` are the errors that it may end with."""

    def __init__(self, host, name, main, expected=()):
        self.host, self.name = host, name
        self.is_alive = self.is_unwinding = False
        self.pauses = 0
        self.holds = 0
        """While there are any, it is not started again."""
        self.on_death = lambda: None
        self._main, self._expected = main, expected
        self._held_tasks = []
        self._nursery = None
        self._context = contextvars.Context()
        self._context.run(_PROCESS.set, self)
        host.processes.append(self)

    async def supervise(self):
        while True:
            if self.host.is_on and not self.holds:
                await self._run_once()
            await trio.sleep(_RESTART_PAUSE)

    async def _run_once(self):
        try:
            async with trio.open_nursery() as self._nursery:
                self.is_alive = self.is_unwinding = True
                self.start_soon(self._main)
        except BaseExceptionGroup as group:
            # A process that was killed unwinds through code that a real one would never have run.
            if self.is_alive and (unexpected := group.split(self._expected)[1]):
                raise unexpected from None
            if self.is_alive:
                log.info("%s ended: %s", self.name, first_leaf(group))
        finally:
            self.kill()
            self.is_unwinding = False

    def start_soon(self, function, *arguments, nursery=None):
        if self.is_alive:
            self._context.copy().run((nursery or self._nursery).start_soon, function, *arguments)

    async def call(self, function, *arguments):
        """Runs it as a task of this process. Raises ConnectionError if the process dies first."""
        outcome, done = [], trio.Event()

        async def run():
            try:
                outcome.append(await function(*arguments))
            finally:
                done.set()

        if self.is_alive:
            self.start_soon(run)
            await done.wait()
        if not outcome or not self.is_alive:
            raise ConnectionError(f"{self.name} died")
        return outcome[0]

    def kill(self):
        if self.is_alive:
            self.is_alive = False
            self._nursery.cancel_scope.cancel()
            self._release_tasks()
            self.on_death()

    def pause(self):
        self.pauses += 1

    def resume(self):
        self.pauses -= 1
        if not self.pauses:
            self._release_tasks()

    def _release_tasks(self):
        _run.GLOBAL_RUN_CONTEXT.runner.runq.extend(self._held_tasks)
        self._held_tasks = []


class Pausing(trio.abc.Instrument):
    """Takes a paused process's tasks off the run queue. Its timers go on, as after SIGSTOP."""

    def task_scheduled(self, task):
        process = task.context.get(_PROCESS)
        if process and process.pauses and process.is_alive:
            process._held_tasks.append(_run.GLOBAL_RUN_CONTEXT.runner.runq.pop())
