"""Keeping hold of every process below this one, whatever group or session it moves to."""

import ctypes
import os
import signal
import time
from contextlib import suppress

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_KILL_PATIENCE = 2.0
_POLL_INTERVAL = 0.01

# Looked up now, because the loader's lock may not be free after a fork.
_prctl = ctypes.CDLL(None).prctl
_prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]


def adopt_orphans() -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def signal_on_parent_death(number: int) -> None:
    _prctl(_PR_SET_PDEATHSIG, number, 0, 0, 0)


def end_all(grace: float) -> None:
    """Asks them to end, and after `grace` seconds kills those that have not."""
    if grace and _any_left():
        _send(signal.SIGTERM, signal.SIGCONT)
        deadline = time.monotonic() + grace
        while _any_left() and time.monotonic() < deadline:
            time.sleep(_POLL_INTERVAL)
    # One may fork between the look and the kill, and one that changed its user cannot be killed at all.
    deadline = time.monotonic() + _KILL_PATIENCE
    while _any_left() and time.monotonic() < deadline:
        _send(signal.SIGKILL)
        time.sleep(_POLL_INTERVAL)


def _any_left() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _send(*numbers: int) -> None:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as status:
            parent = int(status.read().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(name))
    waiting = children.pop(os.getpid(), [])
    while waiting:
        process = waiting.pop()
        waiting += children.pop(process, [])
        for number in numbers:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(process, number)
