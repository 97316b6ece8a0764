"""What a process passes on to its children, so that a fork of one can be checked against a fresh start by another."""

import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_NAMESPACES = ("cgroup", "ipc", "mnt", "net", "pid_for_children", "time_for_children", "user", "uts")
_STATUS_FIELDS = ("Uid", "Gid", "Groups", "Cap", "NoNewPrivs", "Seccomp", "Cpus_allowed:", "Mems_allowed:")
_FILES = ("cgroup", "attr/current", "oom_score_adj", "loginuid")
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_", "GLIBC_", "MALLOC_", "OPENSSL_", "HOME", "TZ")
"""How the names begin of the variables that the interpreter and its libraries read only as they are loaded."""


def confinement(pid: int) -> list[object]:
    """A process's user, privileges, namespaces, root and limits, as the kernel reports them."""
    process = Path(f"/proc/{pid}")
    root = os.stat(process / "root")
    found: list[object] = [root.st_dev, root.st_ino, os.getpriority(os.PRIO_PROCESS, pid), os.sched_getscheduler(pid)]
    found += (line for line in _lines(process / "status") if line.startswith(_STATUS_FIELDS))
    # Every daemon turns core dumps off for itself.
    found += (line for line in _lines(process / "limits") if not line.startswith("Max core"))
    # Not every kernel has each of these.
    for name in _NAMESPACES:
        with suppress(FileNotFoundError):
            found.append(os.readlink(process / "ns" / name))
    for name in _FILES:
        with suppress(OSError):
            found.append((process / name).read_bytes())
    return found


def _lines(path: Path) -> list[str]:
    return path.read_text(errors="replace").splitlines()


def interpreter_digest(environment: Mapping[str, str]) -> bytes:
    """Equal for two processes that would start the same Python, in the same way, on the same installation."""
    variables = sorted(item for item in environment.items() if item[0].startswith(_READ_AT_START))
    return hashlib.sha256(ascii((sys.executable, __file__, variables)).encode()).digest()


def loaded_files() -> list[str]:
    files = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
    return [sys.executable, *filter(None, files)]


def versions_of(files: list[str]) -> list[tuple[int, int, int] | None]:
    """Differs once any of the files has been changed, replaced or removed."""

    def version(path: str) -> tuple[int, int, int] | None:
        try:
            status = os.stat(path)
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_ctime_ns

    return list(map(version, files))
