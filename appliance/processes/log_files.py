"""Keeping the logs in a home small: each while its daemon runs, and those of the mounts that have gone."""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from cbfs import locks
from cbfs.home.layout import Home

MAX_LOG_SIZE = 8 * 2**20
_CHECK_INTERVAL = 5.0
_MAX_ENDED_LOGS, _MAX_ENDED_BYTES = 64, 64 * 2**20
_TIME_TO_START = 600


def rotate_own_log(home: Home) -> None:
    """Watches standard error if it is one of the home's logs, and so also what tracebacks and children write there."""
    with suppress(OSError):
        if (path := Path(os.readlink("/proc/self/fd/2"))).parent == home.logs.resolve():
            threading.Thread(target=_keep_rotating, args=(path,), name="log rotation", daemon=True).start()


def _keep_rotating(path: Path) -> None:
    while True:
        with suppress(OSError):
            # A log that a user has deleted goes on filling the disk, so the size is read from the descriptor.
            if os.fstat(2).st_size > MAX_LOG_SIZE:
                rotate(Path("/proc/self/fd/2"), path.with_suffix(".log.1"))
        time.sleep(_CHECK_INTERVAL)


def rotate(log: Path, older: Path) -> None:
    """Copies the log's end and empties it in place, since other processes have it open and append to it."""
    with open(log, "r+b", buffering=0) as source:
        source.seek(max(0, os.fstat(source.fileno()).st_size - MAX_LOG_SIZE))
        try:
            with open(older, "wb") as copy:
                copy.write(source.read(MAX_LOG_SIZE))
                # Only a line written between this read and the truncation is lost.
                latest = source.read(MAX_LOG_SIZE // 8)
                source.truncate(0)
                copy.write(latest)
        except OSError:
            # On a full disk, freeing space matters more than keeping the lines.
            source.truncate(0)


def prune_ended_mounts(home: Home) -> None:
    """Keeps only the newest logs of mounts that have ended. Each job's mount has its own, so they would pile up."""
    ended = []
    for path in home.logs.glob("mount-*.log*"):
        with suppress(FileNotFoundError):
            status = path.stat()
            # A mount that is starting has its log, and not yet its lock.
            if status.st_mtime < time.time() - _TIME_TO_START and locks.is_free(home.lock(path.name.split(".")[0])):
                ended.append((status.st_mtime, status.st_size, path))
    kept_bytes = 0
    for place, (_, size, path) in enumerate(sorted(ended, reverse=True)):
        kept_bytes += size
        if place >= _MAX_ENDED_LOGS or kept_bytes > _MAX_ENDED_BYTES:
            path.unlink(missing_ok=True)
