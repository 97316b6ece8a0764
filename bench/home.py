"""A throwaway `CBFS_HOME`, driven through the command."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_TIMEOUT = 1800


class ScratchHome:
    def __init__(self, directory: Path, prefix: Sequence[str] = ()) -> None:
        """`prefix` is a command that runs another, such as `nsenter`."""
        self.path = directory / "home"
        self.command = [*prefix, sys.executable, "-m", "appliance.cli"]
        self.environment = {**os.environ, "CBFS_HOME": str(self.path), "CBFS_PASSPHRASE": "scratch"}

    @classmethod
    @contextmanager
    def open(cls, directory: Path, prefix: Sequence[str] = ()) -> Iterator["ScratchHome"]:
        home = cls(directory, prefix)
        try:
            yield home
        finally:
            home.run("down", "--force", "--timeout", "30", check=False)

    def run(self, *arguments: str | Path, check: bool = True) -> bytes:
        command = [*self.command, *arguments]
        result = subprocess.run(
            command, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT
        )
        if check and result.returncode:
            raise RuntimeError(f"cbfs {arguments[0]} failed: {result.stderr.decode(errors='replace')}")
        return result.stdout

    def status(self) -> Any:
        return json.loads(self.run("status", "--json"))

    def started(self, *arguments: str | Path) -> subprocess.Popen[bytes]:
        return subprocess.Popen([*self.command, *arguments], env=self.environment, stdout=subprocess.DEVNULL)

    def mount_pids(self) -> list[int]:
        return [pid for mount in self.status()["mounts"] for pid in mount["pids"]]

    def stored_bytes(self) -> int:
        return sum(relay["used_bytes"] for relay in self.status()["relays"])
