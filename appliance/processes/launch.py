"""Starting a daemon and waiting until it says that it is ready, or why it is not.

The options go in on standard input, where a key is not seen by `ps`, and the report comes back on standard
output. Standard error is the daemon's log.
"""

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from typing import Any

from appliance.processes import preloader
from appliance.processes.log_files import prune_ended_mounts
from cbfs.errors import CbfsError, UnavailableError
from cbfs.home.layout import Home
from cbfs.local.messages import read_answer
from cbfs.processes import environment_for_own_modules
from cbfs.text import printable

PRELOAD = "--preload"
"""Tells a daemon that starts afresh to leave a preloader."""

_START_TIMEOUT = 300
"""An idle timeout. A daemon that is starting writes spaces as heartbeats ahead of its report."""


def command(role: str, *arguments: str) -> list[str]:
    # -P keeps the working directory, which may hold a package named `mount` or `ledger`, off the path.
    return [sys.executable, "-P", "-m", "appliance.daemons", role, *arguments]


def environment() -> dict[str, str]:
    return {name: value for name, value in environment_for_own_modules().items() if name != "CBFS_PASSPHRASE"}


class Launch:
    def __init__(self, home: Home, role: str, name: str, options: dict[str, Any], *, preload: bool = False) -> None:
        """With `preload`, which is for mounts, the daemon is a fork of the home's preloader if it can be."""
        self._log = home.log(name)
        self._role = role
        self._process: subprocess.Popen[bytes] | None = None
        prune_ended_mounts(home)
        with open(self._log, "ab") as log:
            os.utime(log.fileno())
            connection = preloader.request_fork(home, log.fileno(), environment()) if preload else None
            if connection is None:
                connection, theirs = socket.socketpair()
                with theirs:
                    self._process = subprocess.Popen(
                        command(role, os.fspath(home.path), *([PRELOAD] if preload else [])),
                        stdin=theirs.fileno(),
                        stdout=theirs.fileno(),
                        stderr=log,
                        cwd="/",
                        env=environment(),
                        start_new_session=True,
                    )
        self._connection = connection
        with suppress(ConnectionError):
            connection.sendall(json.dumps(options).encode())
            connection.shutdown(socket.SHUT_WR)

    def wait(self) -> None:
        line = b""
        with self._connection as connection, suppress(ConnectionError):
            connection.settimeout(_START_TIMEOUT)
            while not line.endswith(b"\n"):
                try:
                    chunk = connection.recv(2**16)
                except TimeoutError:
                    advice = f"see {printable(self._log)}"
                    raise UnavailableError(f"the {self._role} did not start in time; {advice}") from None
                if not chunk:
                    break
                line = (line + chunk).lstrip()
        if self._process:
            # It has handed over to a detached one.
            self._process.wait()
        if not line:
            raise CbfsError(f"the {self._role} stopped while it was starting; see {printable(self._log)}")
        read_answer(line, self._role)
