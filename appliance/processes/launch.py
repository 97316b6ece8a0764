"""Starting a daemon and waiting until it says that it is ready, or why it is not.

The options go in on standard input, where a key is not seen by `ps`, and the report comes back on standard
output. Standard error is the daemon's log.
"""

import json
import os
import select
import subprocess
import sys
from contextlib import suppress
from typing import IO, Any, cast

from appliance.processes.log_files import prune_ended_mounts
from cbfs.errors import CbfsError, UnavailableError
from cbfs.home.layout import Home
from cbfs.local.messages import read_answer
from cbfs.processes import environment_for_own_modules
from cbfs.text import printable

_START_TIMEOUT = 300
"""An idle timeout. A daemon that is starting writes spaces as heartbeats ahead of its report."""


def command(role: str, *arguments: str) -> list[str]:
    # -P keeps the working directory, which may hold a package named `mount` or `ledger`, off the path.
    return [sys.executable, "-P", "-m", "appliance.daemons", role, *arguments]


def environment() -> dict[str, str]:
    return {name: value for name, value in environment_for_own_modules().items() if name != "CBFS_PASSPHRASE"}


class Launch:
    def __init__(self, home: Home, role: str, name: str, options: dict[str, Any]) -> None:
        self._log = home.log(name)
        self._role = role
        prune_ended_mounts(home)
        with open(self._log, "ab") as log:
            os.utime(log.fileno())
            self._process = subprocess.Popen(
                command(role, os.fspath(home.path)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd="/",
                env=environment(),
                start_new_session=True,
            )
        with suppress(BrokenPipeError), cast(IO[bytes], self._process.stdin) as stdin:
            stdin.write(json.dumps(options).encode())

    def wait(self) -> None:
        line = b""
        with cast(IO[bytes], self._process.stdout) as stdout:
            while not line.endswith(b"\n"):
                if not select.select([stdout], [], [], _START_TIMEOUT)[0]:
                    raise UnavailableError(f"the {self._role} did not start in time; see {printable(self._log)}")
                if not (chunk := os.read(stdout.fileno(), 2**16)):
                    break
                line = (line + chunk).lstrip()
        # The process that was started here has handed over to a detached one.
        self._process.wait()
        if not line:
            raise CbfsError(f"the {self._role} stopped while it was starting; see {printable(self._log)}")
        read_answer(line, self._role)
