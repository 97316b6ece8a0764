"""The times that a mount gives to files. They do not go backwards when the wall clock does."""

from collections.abc import Callable

MAX_HOLD_NS = 3600 * 10**9
"""A longer step back is treated as the correction of a wrong clock. Waiting it out would date files in the future."""

_RECENT_NS = 10**9


class Clock:
    def __init__(self, read: Callable[[], int]) -> None:
        self.read = read
        self._latest = 0
        self._is_held = False

    def now_ns(self) -> int:
        """Returns the time. Until a clock that stepped back catches up, it advances 1 ns per call to keep the order."""
        now = self.read()
        self._is_held = 0 < self._latest - now <= MAX_HOLD_NS
        self._latest = self._latest + 1 if self._is_held else now
        return self._latest

    def requested(self, time_ns: int, now_ns: int) -> int:
        """The time to store for one that a caller asks for, given the `now_ns` of that call.

        pyfuse3 does not say whether the caller gave a time or asked for the present, which the kernel then filled in.
        While the clock is held, a time within the wall clock's last second is taken to mean the present.
        """
        return now_ns if self._is_held and 0 <= self.read() - time_ns <= _RECENT_NS else time_ns
