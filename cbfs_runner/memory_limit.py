"""Limiting a job's memory. An address-space limit would break runtimes that reserve far more than they use."""

import re
from contextlib import suppress
from pathlib import Path

import trio

from cbfs.errors import CapacityError

_POLL_INTERVAL = 0.2
_USED = re.compile(rb"(?m)^(?:RssAnon|RssShmem|VmSwap):\s+([0-9]+) kB")


def used_by_tree(pid: int) -> int:
    total, waiting = 0, [pid]
    while waiting:
        process = Path("/proc", str(waiting.pop()))
        with suppress(OSError):
            total += 1024 * sum(map(int, _USED.findall((process / "status").read_bytes())))
            waiting += (
                int(child) for task in (process / "task").iterdir() for child in (task / "children").read_text().split()
            )
    return total


async def enforce(pid: int, megabytes: int) -> None:
    """Raises once the process and those below it use more."""
    while used_by_tree(pid) <= megabytes * 2**20:
        await trio.sleep(_POLL_INTERVAL)
    raise CapacityError(f"it passed its memory bound of {megabytes} MiB")
