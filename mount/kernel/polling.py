"""A cheaper wait for the next request, installed through pyfuse3's hook for other event loops.

Most of a request's cost under stock pyfuse3 is two trips through trio's scheduler. Here, a task that has
just answered polls the device for a moment and takes the next request without yielding. Other tasks get
a turn every millisecond, and an idle mount sleeps in trio as usual.

The kernel withdraws a request whose caller is killed, so the read that follows a poll may find nothing and wait. A
timer signal ends that wait, as EINTR is the one error that pyfuse3 recovers from. A non-blocking device would not do:
pyfuse3 treats EAGAIN as fatal, and loses its 1 MiB buffer each time.
"""

import select
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from types import SimpleNamespace

import pyfuse3
import trio

from mount.kernel.handshake import Handshake

_SPIN_SECONDS = 200e-6
_TURN_SECONDS = 1e-3
_MAX_CREDIT = 64
_MISS_PENALTY = 6
_TICK_SECONDS = 0.01
_IDLE_TICKS = 10


class _NoLock:
    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *_: object) -> None:
        pass


class _Interrupter:
    """A timer that interrupts blocked reads. It runs until the mount has been idle a while, so it is rarely set."""

    def __init__(self) -> None:
        self.ticks_since_request = _IDLE_TICKS

    def resume(self) -> None:
        self.ticks_since_request = 0
        if not signal.getitimer(signal.ITIMER_REAL)[1]:
            signal.setitimer(signal.ITIMER_REAL, _TICK_SECONDS, _TICK_SECONDS)

    def tick(self, *_: object) -> None:
        self.ticks_since_request += 1
        if self.ticks_since_request >= _IDLE_TICKS:
            signal.setitimer(signal.ITIMER_REAL, 0)


class _Waiter:
    def __init__(self, interrupter: _Interrupter) -> None:
        self._interrupter = interrupter
        self._handshake: Handshake | None = None
        self._poller: select.poll | None = None
        self._sleeping = trio.Lock()
        self._turn_ends = 0.0
        self._credit = 0
        self._closed = False

    async def wait_readable(self, descriptor: int) -> None:
        """Returns only when a request has just been seen, because the read that follows blocks the whole process."""
        if self._poller is None:
            if self._handshake is None:
                self._handshake = Handshake(descriptor)
                return
            self._handshake.finish()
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
                self._credit = min(self._credit + 1, _MAX_CREDIT)
                break
            if perf_counter() > give_up:
                await self._sleep(descriptor, poll, spun=give_up > now)
                break
        if self._closed:
            raise trio.ClosedResourceError
        if self._interrupter.ticks_since_request:
            self._interrupter.resume()

    async def _sleep(self, descriptor: int, poll: Callable[[int], object], *, spun: bool) -> None:
        started = perf_counter()
        async with self._sleeping:
            while not self._closed and not poll(0):
                await trio.lowlevel.wait_readable(descriptor)
            now = perf_counter()
            # Spin only while it pays off. It does not if requests are rare, or if it keeps their sender off the CPU.
            if spun:
                self._credit -= _MISS_PENALTY
            elif now - started < 2 * _SPIN_SECONDS:
                self._credit += 1
            self._turn_ends = now + _TURN_SECONDS

    def notify_closing(self, descriptor: int) -> None:
        self._closed = True
        trio.lowlevel.notify_closing(descriptor)


@contextmanager
def installed() -> Iterator[None]:
    interrupter = _Interrupter()
    waiter = _Waiter(interrupter)
    lowlevel = SimpleNamespace(
        wait_readable=waiter.wait_readable,
        notify_closing=waiter.notify_closing,
        current_task=trio.lowlevel.current_task,
        current_trio_token=trio.lowlevel.current_trio_token,
    )
    pyfuse3.trio = SimpleNamespace(  # type: ignore[attr-defined]
        Lock=_NoLock, lowlevel=lowlevel, open_nursery=trio.open_nursery, ClosedResourceError=trio.ClosedResourceError
    )
    previous = signal.signal(signal.SIGALRM, interrupter.tick)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
