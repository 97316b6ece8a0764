"""The layout of `CBFS_HOME`."""

import json
import os
from pathlib import Path
from typing import Any

from cbfs.durable import make_directory, replace_file
from cbfs.errors import DecodeError, NewerVersionError
from cbfs.local.daemon import Daemon
from cbfs.text import printable

DEFAULT_VOLUME = "workspace"
DAEMON_NAMES = {"agent": "the key agent", "cluster": "the embedded cluster"}
_VERSION = 1


class Home:
    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self.path = Path(os.path.realpath(os.path.expanduser(path or os.environ.get("CBFS_HOME") or "~/.cbfs")))
        self.connection_file = self.path / "connection.json"
        """Where the ledger is, and which one it is."""
        self.parameters_file = self.path / "parameters.toml"
        """Optional: genesis parameters for the embedded cluster, read when it is made."""
        self.setup_file = self.path / "account.json"
        """Written when the first set-up is complete. From then on, a missing key is never made anew."""
        self.cluster = self.path / "cluster"
        self.caches = self.path / "cache"
        self.mounts = self.path / "mounts"
        self.logs = self.path / "logs"
        self.run = self.path / "run"
        self.key_agent = self.daemon("agent")
        self.embedded_cluster = self.daemon("cluster")

    @property
    def has_embedded_cluster(self) -> bool:
        """True also of a new home, which will make one."""
        return not (read_document(self.connection_file) or {}).get("outside")

    def prepare(self) -> None:
        for directory in (self.run, self.logs, self.mounts):
            make_directory(directory)

    def daemon(self, role: str) -> Daemon:
        return Daemon(DAEMON_NAMES[role], self.socket(role))

    def socket(self, daemon: str) -> Path:
        return self.run / f"{daemon}.sock"

    def lock(self, daemon: str) -> Path:
        return self.run / f"{daemon}.lock"

    def log(self, daemon: str) -> Path:
        return self.logs / f"{daemon}.log"


def read_document(path: Path) -> dict[str, Any] | None:
    try:
        document: dict[str, Any] = json.loads(path.read_bytes())
        if (version := document.pop("version")) == _VERSION:
            return document
        if version < _VERSION:
            raise ValueError(version)
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DecodeError(f"{printable(path)} is damaged; restore it from your backup") from None
    raise NewerVersionError(f"{printable(path)} was written by a newer release; upgrade cbfs")


def write_document(path: Path, document: dict[str, Any]) -> None:
    replace_file(path, json.dumps({"version": _VERSION, **document}, indent=2).encode() + b"\n")
