"""Work that the library leaves to a child process, so that a user's program never imports the `appliance` package."""

import json
import os
import pickle
import site
import sys
from pathlib import Path
from typing import Any

import trio

from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.processes import environment_for_own_modules

_CHILD = "appliance.cli.library_calls"


def _environment() -> dict[str, str]:
    """The program may have found this package only through its own directory, or by changing `sys.path`."""
    environment, root = environment_for_own_modules(), str(Path(__file__).parents[2])
    if root not in (*site.getsitepackages(), site.getusersitepackages()):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [environment.get("PYTHONPATH"), root]))
    return environment


async def call(operation: str, home: Home, *arguments: object) -> Any:
    """The child shares standard input and error, so that it can ask for a passphrase and say what it has made."""
    command = [sys.executable, "-P", "-m", _CHILD, operation, str(home.path), json.dumps(arguments)]
    child = await trio.run_process(command, stdin=None, capture_stdout=True, check=False, env=_environment())
    if child.returncode or not child.stdout:
        raise CbfsError(f"a cbfs child process ended with status {child.returncode}; see its standard error")
    if isinstance(outcome := pickle.loads(bytes.fromhex(child.stdout.splitlines()[-1].decode())), BaseException):
        raise outcome
    return outcome
