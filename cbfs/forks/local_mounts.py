"""What work on forks asks of this machine's mounts. A head is named as `VOLUME` or `VOLUME@FORK`."""

from typing import Literal, Protocol

from cbfs.home import child_calls
from cbfs.home.layout import Home

Operation = Literal["publish", "refresh", "check_unmounted", "forget", "mount", "unmount"]


class LocalMounts(Protocol):
    async def __call__(self, operation: Operation, *arguments: str) -> None:
        """Runs the function of that name in `appliance.mounts.fork_mounts`."""


def through_child(home: Home) -> LocalMounts:
    async def call(operation: Operation, *arguments: str) -> None:
        has_caches = any(home.mounts.glob("*.json")) or any(home.caches.glob("*/staged*"))
        if has_caches or operation not in ("publish", "refresh", "check_unmounted"):
            await child_calls.call("fork_mounts", home, operation, *arguments)

    return call
