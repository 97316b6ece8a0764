"""Stopping a process and all that it started: ask, then SIGTERM, then SIGKILL. Importing it does not load trio."""

import ctypes
import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

GRACE = 2.0
"""Seconds from SIGTERM to SIGKILL, and from SIGKILL to giving up."""

_POLL_INTERVAL = 0.01
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36

# Looked up now, because the loader's lock may not be free after a fork.
_prctl = ctypes.CDLL(None).prctl
_prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]


def signal_on_parent_death(number: int) -> None:
    _prctl(_PR_SET_PDEATHSIG, number, 0, 0, 0)


class Escalation:
    """Says when to send SIGTERM, and when SIGKILL. A deadline can only be brought forward."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._terminate_at = self._kill_at = math.inf

    def terminate_in(self, seconds: float) -> None:
        self._terminate_at = min(self._terminate_at, self._clock() + seconds)

    def kill_in(self, seconds: float) -> None:
        self._kill_at = min(self._kill_at, self._clock() + seconds)

    def due(self) -> signal.Signals | None:
        """SIGTERM is due once. SIGKILL stays due, since a process may fork just before it is killed."""
        if self._kill_at == math.inf and self._clock() >= self._terminate_at:
            self.kill_in(GRACE)
            return signal.SIGTERM
        return signal.SIGKILL if self._clock() >= self._kill_at else None

    def has_failed(self) -> bool:
        """A process that changed its user cannot be killed at all."""
        return self._clock() > self._kill_at + GRACE


class ProcessTree:
    """A session's leader, its members, and their descendants in any session.

    One that has both left the session and lost its parent is known only if `scan` saw it before that.
    """

    def __init__(self, leader: int) -> None:
        self._leader = leader
        # With its start time, a process id cannot be mistaken for a later process's.
        self._known: set[tuple[int, bytes]] = set()

    def scan(self) -> list[int]:
        """The living members, other than this process."""
        children: dict[int, list[tuple[int, bytes]]] = {}
        waiting = []
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as status:
                fields = status.read().rpartition(b")")[2].split()
                state, parent, session, threads, started = (fields[index] for index in (0, 1, 3, 17, 19))
                # A process whose first thread has ended looks like a zombie.
                if state != b"Z" or int(threads) > 1:
                    children.setdefault(int(parent), []).append(process := (pid, started))
                    if int(session) == self._leader or process in self._known:
                        waiting.append(process)
        self._known = set()
        while waiting:
            self._known.add(process := waiting.pop())
            waiting += children.pop(process[0], [])
        return [pid for pid, _ in self._known if pid != os.getpid()]

    async def kill(self) -> None:
        import trio

        # A child in another session can be found only while its parent lives.
        self.scan()
        # This reaches the whole group in one step, however fast it forks.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._leader, signal.SIGKILL)
        for delay in self._stopping(gently=False):
            await trio.sleep(delay)

    def _is_alive(self) -> bool:
        return bool(self.scan())

    def _stopping(self, *, gently: bool) -> Iterator[float]:
        """Sends the signals, and yields how long to sleep between them."""
        escalation = Escalation()
        escalation.terminate_in(0) if gently else escalation.kill_in(0)
        while self._is_alive():
            if number := escalation.due():
                for pid in self.scan():
                    with suppress(ProcessLookupError, PermissionError):
                        os.kill(pid, number)
                        # A stopped process would not act on SIGTERM.
                        os.kill(pid, signal.SIGCONT)
            if number == signal.SIGKILL and escalation.has_failed():
                return
            yield _POLL_INTERVAL


class Descendants(ProcessTree):
    """Everything below this process, which adopts the orphans. It must lead its session by the time it calls `stop`."""

    def __init__(self) -> None:
        super().__init__(os.getpid())
        _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def stop(self, *, gently: bool) -> None:
        for delay in self._stopping(gently=gently):
            time.sleep(delay)

    def _is_alive(self) -> bool:
        """Reaps those that have ended. Unlike a scan, this cannot miss a process that forks and exits."""
        try:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        except ChildProcessError:
            return False
        return True
