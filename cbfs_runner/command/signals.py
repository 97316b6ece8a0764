"""Signals taken one at a time, with their sender, instead of through handlers."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

ENDING = frozenset({signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT})
FORWARDED = ENDING | {signal.SIGUSR1, signal.SIGUSR2}

_SI_KERNEL = 0x80
# Python ignores these for its own sake. A command expects them to end it.
_IGNORED_BY_PYTHON = frozenset({signal.SIGPIPE, signal.SIGXFSZ})


class Inherited(NamedTuple):
    """What this process was started with, as under `nohup`, and so what the command must start with."""

    blocked: frozenset[int]
    ignored: frozenset[int]

    def reinstate(self) -> None:
        for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
            signal.signal(number, signal.SIG_IGN if number in self.ignored else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, self.blocked)


@contextmanager
def queued(numbers: frozenset[signal.Signals]) -> Iterator[Inherited]:
    """Holds these signals for `sigwaitinfo`, in the main thread and in any that it starts."""
    ignored = {number for number in signal.valid_signals() if signal.getsignal(number) == signal.SIG_IGN}
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    # A thread started earlier does not block them. What it catches is put back in the queue.
    handlers = {number: signal.signal(number, lambda caught, _: to_this_thread(caught)) for number in numbers}
    try:
        yield Inherited(frozenset(blocked), frozenset(ignored - _IGNORED_BY_PYTHON))
    finally:
        while signal.sigtimedwait(numbers, 0):
            pass
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def to_this_thread(number: int) -> None:
    signal.pthread_kill(threading.get_ident(), number)


def was_typed(received: signal.struct_siginfo) -> bool:
    """Whether it comes from a key such as Ctrl-C, and so went to the whole foreground job."""
    return received.si_code == _SI_KERNEL and received.si_signo in (signal.SIGINT, signal.SIGQUIT)
