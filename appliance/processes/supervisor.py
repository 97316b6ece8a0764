"""A daemon's process set-up: detaching, logging, reporting readiness, and being restarted after a crash."""

import gc
import logging
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

from appliance.processes.allocator import tune_allocator
from appliance.processes.logs import configure_logging
from cbfs.errors import CbfsError, first_leaf
from cbfs.local.messages import answer_line
from cbfs.retry import RestartPolicy

log = logging.getLogger(__name__)

_HEARTBEAT_INTERVAL = 1.0


def configure_process(log_level: str = "info") -> None:
    configure_logging(log_level)
    # A core dump would put keys and plaintext on the disk.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.umask(0o077)
    tune_allocator()
    # Each daemon lowers this again once its modules are loaded and frozen.
    gc.set_threshold(100_000, 10, 10)


class StartupReport:
    """The one line that the launching command waits for."""

    def __init__(self) -> None:
        self._descriptor: int | None = os.dup(1)
        self._lock = threading.RLock()
        with open(os.devnull, "r+b") as null:
            os.dup2(null.fileno(), 0)
            os.dup2(null.fileno(), 1)

    def ready(self) -> None:
        self.send(None)

    def send(self, error: CbfsError | None) -> None:
        with self._lock:
            self._write(answer_line(error or {}))
            self.close()

    def close(self) -> None:
        with self._lock:
            if self._descriptor is not None:
                os.close(self._descriptor)
                self._descriptor = None

    def start_heartbeat(self) -> None:
        """Keeps the command waiting until the report is sent. Each step of a start-up has its own timeout."""

        def beat() -> None:
            while self._descriptor is not None:
                time.sleep(_HEARTBEAT_INTERVAL)
                self._write(b" ")

        threading.Thread(target=beat, name="start-up heartbeat", daemon=True).start()

    def _write(self, data: bytes) -> None:
        with self._lock, suppress(ConnectionError):
            if self._descriptor is not None:
                os.write(self._descriptor, data)


def run_reporting(main: Callable[[], None], report: StartupReport) -> int:
    report.start_heartbeat()
    try:
        main()
    except Exception as raised:
        error = first_leaf(raised)
        if isinstance(error, OSError):
            error = CbfsError(f"{error.filename or 'a system call failed'}: {error.strerror}")
        if isinstance(error, CbfsError):
            # The text can name files. It goes to the command that is waiting, and never into the log.
            log.error("the daemon ended with an error of the kind %s", error.code)
            report.send(error)
        else:
            log.exception("the daemon failed")
        return 1
    return 0


def keep_running(main: Callable[[Callable[[], None]], None], report: StartupReport) -> int:
    """Runs `main` in a child, and again whenever it dies after having once been ready. SIGTERM ends both.

    The supervisor keeps the sealing key, so the key agent comes back from a crash without asking for a passphrase.
    """
    stopping, was_ready, child = False, False, 0

    def stop(_: int, __: FrameType | None) -> None:
        nonlocal stopping
        stopping = True
        if child:
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGTERM)

    def note_ready(_: int, __: FrameType | None) -> None:
        nonlocal was_ready
        was_ready = True

    def ready() -> None:
        os.kill(supervisor, signal.SIGUSR1)
        report.ready()

    supervisor, restarts = os.getpid(), RestartPolicy()
    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGUSR1, note_ready)
    while not stopping:
        started, child = time.monotonic(), os.fork()
        if child == 0:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            sys.exit(run_reporting(lambda: main(ready), report))
        report.close()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        child = 0
        if status == 0 or not was_ready:
            return status
        log.warning("the daemon ended with status %d, and is being restarted", status)
        time.sleep(restarts.delay_after(status, time.monotonic() - started))
    return 0
