"""The clock by which the kernel dates local files, and which it reads for `touch`.

It is not the wall clock that programs read: it lags by up to a scheduler tick, and since Linux 6.13 it also jumps ahead
to any finer time that some file has been given. Only dating a file reads it, so this dates one that is in memory.
"""

import os


class FileClock:
    def __init__(self) -> None:
        self._descriptor = os.memfd_create("cbfs-clock")

    def read_ns(self) -> int:
        os.utime(self._descriptor)
        return os.fstat(self._descriptor).st_mtime_ns

    def close(self) -> None:
        os.close(self._descriptor)
