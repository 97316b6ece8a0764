"""What work on forks asks of this machine's mounts. The library reaches these functions through a child process."""

import shutil
from collections.abc import Callable
from pathlib import Path

from appliance.mounts import publishing, registry
from appliance.mounts.registry import MountRecord
from appliance.processes.startup import Say, command_lock
from cbfs.chain.names import split_head_name
from cbfs.errors import ConflictError
from cbfs.home.layout import Home
from cbfs.text import printable
from mount.cache.directory import CacheDirectory


def publish(home: Home, say: Say, *heads: str) -> None:
    for head in heads:
        publishing.commit_everything(home, head, None, "", say)


def refresh(home: Home, say: Say, head: str) -> None:
    publishing.show_in_mounts(home, head, say)


def check_unmounted(home: Home, _: Say, head: str) -> None:
    if mounts := publishing.live_mounts(home, head):
        path = printable(mounts[0].path)
        raise ConflictError(f"fork {split_head_name(head)[1]} is mounted at {path}; run `cbfs unmount {path}` first")


def forget(home: Home, _: Say, head: str) -> None:
    """Removes a deleted fork's caches. Of one that the user placed, only the contents go."""
    volume, fork = split_head_name(head)
    with command_lock(home, "mounting"):
        dead = [record for record in registry.records(home) if record.volume == head and not record.is_live()]
        for record in dead:
            record.cache.clear()
            record.cache.unsent_marker.unlink(missing_ok=True)
            record.forget_if_unused()
        for path in (home.caches / volume).glob(f"*@{fork}"):
            if CacheDirectory(path).is_free():
                shutil.rmtree(path, ignore_errors=True)
        home.lock(f"staging-{head}").unlink(missing_ok=True)


def mount(home: Home, say: Say, head: str, directory: str) -> None:
    from appliance.mounts import mounting
    from mount.kernel.mountpoint import canonical

    mounting.mount(MountRecord(home, str(canonical(directory)), head, ""), _warnings_only(say))


def unmount(home: Home, say: Say, directory: str) -> None:
    from appliance.mounts import mounting
    from mount.kernel.mountpoint import canonical

    mounting.unmount(home, Path(canonical(directory)), None, force=False, say=say)


def _warnings_only(say: Say) -> Say:
    return lambda message: say(message) if message.startswith("Warning") else None


OPERATIONS: dict[str, Callable[..., None]] = {
    each.__name__: each for each in (publish, refresh, check_unmounted, forget, mount, unmount)
}
