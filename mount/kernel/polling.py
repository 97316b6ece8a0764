"""A cheaper wait for the next request, put in through the seam that pyfuse3 has for other event loops.

Most of a request's cost under stock pyfuse3 is two trips through trio's scheduler. Here, a task that has
just answered polls the device for a moment and takes the next request without yielding. Other tasks get
a turn every millisecond, and an idle mount sleeps in trio as usual.
"""

import select
from collections.abc import Callable
from time import perf_counter
from types import SimpleNamespace

import pyfuse3
import trio

_SPIN_SECONDS = 200e-6
_TURN_SECONDS = 1e-3
_MOST_CREDIT = 64
_COST_OF_A_MISS = 6


class _NoLock:
    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *_: object) -> None:
        pass


class _Waiter:
    def __init__(self) -> None:
        self._poller: select.poll | None = None
        self._sleeping = trio.Lock()
        self._turn_ends = 0.0
        self._credit = 0
        self._closed = False

    async def wait_readable(self, descriptor: int) -> None:
        """Returns only when a request is there: the read that follows would block the whole process."""
        if self._poller is None:
            self._poller = select.poll()
            self._poller.register(descriptor, select.POLLIN)
        poll, now = self._poller.poll, perf_counter()
        if now > self._turn_ends:
            self._turn_ends = now + _TURN_SECONDS
            await trio.lowlevel.checkpoint()
            now = perf_counter()
        give_up = now + _SPIN_SECONDS if self._credit > 0 else now
        while not self._closed:
            if poll(0):
                self._credit = min(self._credit + 1, _MOST_CREDIT)
                return
            if perf_counter() > give_up:
                await self._sleep(descriptor, poll, spun=give_up > now)
                if not self._closed:
                    return
        raise trio.ClosedResourceError

    async def _sleep(self, descriptor: int, poll: Callable[[int], object], *, spun: bool) -> None:
        started = perf_counter()
        async with self._sleeping:
            while not self._closed and not poll(0):
                await trio.lowlevel.wait_readable(descriptor)
            now = perf_counter()
            # Polling must earn its place. It cannot when requests are rare, or when it keeps their sender off the CPU.
            if spun:
                self._credit -= _COST_OF_A_MISS
            elif now - started < 2 * _SPIN_SECONDS:
                self._credit += 1
            self._turn_ends = now + _TURN_SECONDS

    def notify_closing(self, descriptor: int) -> None:
        self._closed = True
        trio.lowlevel.notify_closing(descriptor)


def install() -> None:
    waiter = _Waiter()
    lowlevel = SimpleNamespace(
        wait_readable=waiter.wait_readable,
        notify_closing=waiter.notify_closing,
        current_task=trio.lowlevel.current_task,
        current_trio_token=trio.lowlevel.current_trio_token,
    )
    pyfuse3.trio = SimpleNamespace(  # type: ignore[attr-defined]
        Lock=_NoLock,
        lowlevel=lowlevel,
        open_nursery=trio.open_nursery,
        ClosedResourceError=trio.ClosedResourceError,
    )
