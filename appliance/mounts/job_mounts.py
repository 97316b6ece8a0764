"""A job's mounts. Each works under its own token, has a cache of its own, and ends with the process that started it."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from appliance.mounts.registry import MountRecord, cache_path
from appliance.processes.launch import Launch
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.jobs.attach_option import Attach
from mount.kernel import mountpoint

_EXIT_TIMEOUT = 30


def record_of(home: Home, job: str, index: int, wanted: Attach, secrets: Sequence[str]) -> MountRecord:
    return MountRecord(
        home,
        wanted.directory,
        wanted.volume,
        str(cache_path(home, wanted.volume, f"job-{job[:12]}-{index}")),
        read_only=wanted.mode == "ro",
        prefix=wanted.prefix,
        secrets=tuple(secrets),
        attachment=f"{job}:{index}",
        write_only=wanted.mode == "wo",
    )


def start(record: MountRecord, *, commits_if_orphaned: bool) -> Launch:
    holder = {"holder": {"pid": os.getpid(), "commits": commits_if_orphaned}}
    return Launch(record.home, "mount", record.name, record.document() | holder)


def has_met_quota(record: MountRecord) -> bool:
    with suppress(CbfsError):
        return bool(record.daemon.call("quota", _EXIT_TIMEOUT)["was_met"])
    return False


def commit_and_stop(record: MountRecord) -> None:
    """The unmount is forced, even if processes that the command left running still use it."""
    try:
        record.daemon.call("unmount", None, timeout=None, force=True)
    finally:
        record.is_live(_EXIT_TIMEOUT)


def abandon(record: MountRecord) -> None:
    with suppress(CbfsError):
        record.daemon.call("abandon", _EXIT_TIMEOUT)
    record.is_live(_EXIT_TIMEOUT)


def remove_left_overs(record: MountRecord) -> None:
    """Removes what an ended mount left behind. Its log is kept unless it is empty."""
    if mountpoint.is_attached(Path(record.path)) and mountpoint.is_disconnected(Path(record.path)):
        mountpoint.detach(Path(record.path), lazily=True)
    shutil.rmtree(record.cache_dir, ignore_errors=True)
    record.home.lock(record.name).unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        if not record.home.log(record.name).stat().st_size:
            record.home.log(record.name).unlink()
