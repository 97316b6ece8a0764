"""Waiting for a process of this machine for as long as it keeps running, however busy the machine is."""

import math
import time
from collections.abc import Callable
from contextlib import suppress


def context_switches(task: int) -> object:
    """Changes while a process's first thread, or the thread with that id, runs or wakes. None if it has gone."""
    with suppress(OSError), open(f"/proc/{task}/status", "rb") as status:
        return [line for line in status if b"ctxt_switches" in line]
    return None


def first_child(pid: int) -> int:
    """Returns 0 if it has none."""
    with suppress(OSError, IndexError), open(f"/proc/{pid}/task/{pid}/children", "rb") as file:
        return int(file.read().split()[0])
    return 0


class IdleTimeout:
    """Runs out when `activity` has given the same value for `idle` seconds, or after `most` in all."""

    def __init__(self, activity: Callable[[], object], idle: float, most: float = math.inf) -> None:
        self._activity = activity
        self._idle = idle
        self._seen: object = None
        self._seen_at = time.monotonic()
        self._end = self._seen_at + most

    def has_expired(self) -> bool:
        now, seen = time.monotonic(), self._activity()
        if seen != self._seen:
            self._seen, self._seen_at = seen, now
        return now > min(self._seen_at + self._idle, self._end)
