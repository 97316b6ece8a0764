"""Takes the real clock, the real randomness and the real threads away from this process.

`install` must run before the product is imported, and cannot be undone, so each seed has a process of its own.
"""

import contextvars
import itertools
import os
import random
import time

import greenlet
import trio
from trio._core import _run

from tests.simulation.hosts import current_host

EPOCH = 1_800_000_000
_LONGEST_THREAD_START = 0.002


def now():
    try:
        return trio.current_time()
    except RuntimeError:
        return 0.0


def wall_time_ns():
    host = current_host()
    return int((now() + (host.clock_offset if host else 0)) * 1e9) + EPOCH * 10**9


class _Threads:
    """A worker thread is a greenlet. It runs without a break until it ends or calls back into trio."""

    def __init__(self, chance):
        self._chance = chance

    async def run_sync(self, function, *arguments, limiter=None, **_):
        limiter, borrower = limiter or trio.to_thread.current_default_thread_limiter(), object()
        await limiter.acquire_on_behalf_of(borrower)
        try:
            await self._take_time()
            thread = greenlet.greenlet(function)
            thread.gr_context = contextvars.copy_context()
            asked = thread.switch(*arguments)
            while not thread.dead:
                try:
                    answer = await asked()
                except BaseException as error:
                    asked = thread.throw(error)
                else:
                    asked = thread.switch(answer)
            await trio.lowlevel.cancel_shielded_checkpoint()
            return asked
        finally:
            limiter.release_on_behalf_of(borrower)

    async def _take_time(self):
        host = current_host()
        with trio.CancelScope(shield=True):
            await trio.sleep(self._chance.random() * (_LONGEST_THREAD_START + (host.sluggishness if host else 0)))

    @staticmethod
    def run(function, *arguments):
        return greenlet.getcurrent().parent.switch(lambda: function(*arguments))

    @classmethod
    def run_in_loop(cls, function, *arguments):
        async def call():
            return function(*arguments)

        return cls.run(call)

    @classmethod
    def check_cancelled(cls):
        cls.run(trio.lowlevel.checkpoint_if_cancelled)


def install(seed):
    random.seed(f"product {seed}")
    os.urandom = random._urandom = random.Random(f"keys {seed}").randbytes
    # The length of the name in each commit affects how long its pack takes to send.
    os.environ["CBFS_DEVICE"] = "simulated"
    _run._ALLOW_DETERMINISTIC_SCHEDULING = True
    _run._r.seed(f"scheduler {seed}")
    time.time_ns, time.time = wall_time_ns, lambda: wall_time_ns() / 1e9
    time.monotonic, time.clock_gettime_ns = now, _clock_by_id
    threads = _Threads(random.Random(f"threads {seed}"))
    trio.to_thread.run_sync = threads.run_sync
    trio.from_thread.run, trio.from_thread.run_sync = threads.run, threads.run_in_loop
    trio.from_thread.check_cancelled = threads.check_cancelled
    listdir = os.listdir
    os.listdir = lambda *path: sorted(listdir(*path))


def _clock_by_id(clock_id):
    return int(now() * 1e9) if clock_id in (time.CLOCK_BOOTTIME, time.CLOCK_MONOTONIC) else wall_time_ns()


def hash_by_age(*kinds):
    """Or a set of these would be in the order of their addresses."""
    serials = itertools.count()

    def by_age(self):
        if "_serial" not in vars(self):
            self._serial = next(serials)
        return self._serial

    for kind in kinds:
        kind.__hash__ = by_age
