"""The seconds for which this process has been running, which are what the ledger's height counts."""

import threading
import time
from collections.abc import Callable

MAX_STEP = 2.0
"""A running server reads the time at least every second, so a longer gap was a pause."""


class RunningTime:
    """The monotonic clock goes on while a process is stopped, frozen or starved, and this does not.

    Each reading works out its own gap, so the first request after a pause is right even before any timer has run.
    """

    def __init__(self, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._monotonic = monotonic
        self._lock = threading.Lock()
        self._read_at = monotonic()
        self._total = 0.0

    def __call__(self) -> float:
        with self._lock:
            now = self._monotonic()
            self._total += min(now - self._read_at, MAX_STEP)
            self._read_at = now
            return self._total
