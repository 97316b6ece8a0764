"""Advisory file locks. The kernel releases a lock when its last holder exits, so none goes stale."""

import fcntl
import os
import time
from contextlib import suppress

_POLL_INTERVAL = 0.01


def acquire(path: os.PathLike[str], timeout: float = 0, kind: int = fcntl.LOCK_EX) -> int | None:
    """Returns a descriptor that holds the lock until it is closed, or None if it is still taken at the timeout."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    deadline = time.monotonic() + timeout
    try:
        while True:
            try:
                fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
                if kind == fcntl.LOCK_EX:
                    with suppress(OSError):
                        os.pwrite(descriptor, b"%10d" % os.getpid(), 0)
                return descriptor
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    break
                time.sleep(_POLL_INTERVAL)
    except BaseException:
        os.close(descriptor)
        raise
    os.close(descriptor)
    return None


def is_free(path: os.PathLike[str], timeout: float = 0) -> bool:
    if not os.path.exists(path):
        return True
    # A shared lock, so that two processes that are only checking do not mistake each other for the holder.
    descriptor = acquire(path, timeout, fcntl.LOCK_SH)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is not None


def holder_was_killed(path: os.PathLike[str]) -> bool:
    """Whether the holder is a zombie that keeps its files open because one of its threads is stuck in the kernel."""
    try:
        with open(path, "rb") as lock, open(f"/proc/{int(lock.read())}/stat", "rb") as status:
            return status.read().rpartition(b")")[2].split()[0] == b"Z"
    except (OSError, ValueError):
        return False
