"""Loaded into every process of a home by the clock tests, through PYTHONPATH.

The file that CLOCK_SHIFTS names holds two numbers: the seconds to add to the wall clock, and to the time since boot.
"""

import os
import sys
import time
from pathlib import Path

_time_ns, _clock_gettime_ns = time.time_ns, time.clock_gettime_ns


def shift_ns(index):
    return 10**9 * int(Path(os.environ["CLOCK_SHIFTS"]).read_text().split()[index])


time.time_ns = lambda: _time_ns() + shift_ns(0)
time.time = lambda: time.time_ns() / 10**9
time.clock_gettime_ns = lambda clock: _clock_gettime_ns(clock) + (shift_ns(1) if clock == time.CLOCK_BOOTTIME else 0)

if "appliance.daemons" in sys.orig_argv and "mount" in sys.orig_argv:
    from mount.kernel.file_clock import FileClock

    _read_ns = FileClock.read_ns
    FileClock.read_ns = lambda clock: _read_ns(clock) + shift_ns(0)
