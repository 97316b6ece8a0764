"""Keeping background work off one core.

When every core is busy, a tool that wakes with an answer from the mount waits for a scheduler tick, which
is milliseconds. Lowering the background's priority does not prevent that, and a free core does.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def _confine(cores: set[int]) -> None:
    # A thread that starts later takes the cores of the one that starts it.
    for thread in os.listdir("/proc/self/task"):
        with suppress(OSError):
            os.sched_setaffinity(int(thread), cores)


@contextmanager
def leaving_one_core_free() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    _confine(cores - {max(cores)} or cores)
    try:
        yield
    finally:
        _confine(cores)
