"""The clock that the kernel uses for the timestamps of local files, and for `touch`.

It differs from the wall clock: it lags by up to a scheduler tick, and since Linux 6.13 it also jumps ahead to any finer
timestamp that a file has been given. The only way to read it is to touch a file, so this touches a memfd.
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
