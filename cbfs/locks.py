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
                    record_holder(descriptor)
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


def record_holder(descriptor: int) -> None:
    """Names this process as the holder. A fork that takes a lock over from its parent calls it."""
    with suppress(OSError):
        os.pwrite(descriptor, b"%10d" % os.getpid(), 0)


def is_free(path: os.PathLike[str], timeout: float = 0) -> bool:
    if not os.path.exists(path):
        return True
    # A shared lock, so that two processes that are only checking do not mistake each other for the holder.
    descriptor = acquire(path, timeout, fcntl.LOCK_SH)
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is not None


def holder_of(lock: os.PathLike[str]) -> int:
    """The process that last took the lock, or 0."""
    with suppress(OSError, ValueError), open(lock, "rb") as file:
        return int(file.read())
    return 0


def signal_holder(lock: os.PathLike[str], number: int) -> None:
    """The recorded id may be stale or from another PID namespace, so its process must have the lock's file open."""
    pid = holder_of(lock)
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as descriptors:
        if any(os.readlink(each) == os.path.realpath(lock) for each in descriptors):
            os.kill(pid, number)


def holder_was_killed(path: os.PathLike[str]) -> bool:
    """Whether the holder is a zombie that keeps its files open because one of its threads is stuck in the kernel."""
    with suppress(OSError), open(f"/proc/{holder_of(path)}/stat", "rb") as status:
        return status.read().rpartition(b")")[2].split()[0] == b"Z"
    return False
