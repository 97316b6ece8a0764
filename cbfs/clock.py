"""The wall clock, as a value that can be passed in."""

import time
from collections.abc import Callable

Clock = Callable[[], int]
"""Returns Unix milliseconds."""

SECOND_MS = 1000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS


def wall_clock() -> int:
    return time.time_ns() // 1_000_000


def boot_time_ms() -> int:
    """Returns monotonic time that includes system suspend, so cached values also expire while the machine sleeps."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1_000_000
