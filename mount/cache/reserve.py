"""Reserved disk space, so that the journal can still record a deletion when the disk is full."""

import errno
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from cbfs.durable import opened

T = TypeVar("T")


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


class Reserve:
    def __init__(self, path: Path, size: int) -> None:
        self.held = False
        self._path = path
        self._size = size
        self.allocate()

    def allocate(self) -> bool:
        try:
            with opened(self._path, os.O_WRONLY | os.O_CREAT) as descriptor:
                os.posix_fallocate(descriptor, 0, self._size)
        except OSError as error:
            if not is_disk_full(error):
                raise
            self.drop()
        else:
            self.held = True
        return self.held

    def drop(self) -> None:
        self.held = False
        self._path.unlink(missing_ok=True)

    def retry_if_full(self, write: Callable[[], T]) -> T:
        """Runs a write. If the disk is full, it releases the reserved space and retries once."""
        try:
            return write()
        except OSError as error:
            if not (self.held and is_disk_full(error)):
                raise
        self.drop()
        return write()
