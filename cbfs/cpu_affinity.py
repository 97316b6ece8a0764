"""Setting CPU affinity so that background work leaves one core free.

When every core is busy, a program that is woken by a reply from the mount waits milliseconds for a scheduler tick.
Lowering the priority of background work does not prevent that, but a free core does.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def _set_affinity(cores: set[int]) -> None:
    # Threads that start later inherit the affinity of their creator.
    for thread in os.listdir("/proc/self/task"):
        with suppress(OSError):
            os.sched_setaffinity(int(thread), cores)


@contextmanager
def leaving_one_core_free() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    _set_affinity(cores - {max(cores)} or cores)
    try:
        yield
    finally:
        _set_affinity(cores)
