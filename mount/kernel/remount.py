"""Replacing a dead mount atomically, so that the path never leads to the directory beneath it.

A program that wrote there during a gap would put plaintext on the local disk, and the new mount would hide it.
`fusermount3` cannot mount on top of a dead mount, so the new one is made on a spare directory beside it, and the two
directories are exchanged.
"""

import errno
import logging
import os
import stat
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

from cbfs.durable import opened
from cbfs.errors import CbfsError
from cbfs.text import printable
from mount.kernel import mountpoint

log = logging.getLogger(__name__)

Warn = Callable[[str], None]

_EXCHANGE = Path(__file__).with_name("exchange.py")
_EXCHANGE_TIMEOUT = 30
_STRAY_FILES = "files were written to {} while nothing was mounted there; they are on the local disk, not encrypted"


def mount_at(path: Path, mount: Callable[[Path], None], undo: Callable[[], None], warn: Warn) -> bool:
    """Calls `mount` with a directory. Returns True if that was the spare one, which has since taken `path`'s place."""
    clear_spare(path, warn)
    is_dead = mountpoint.is_attached(path) and mountpoint.is_disconnected(path)
    if is_dead and _mount_by_exchange(path, mount, undo, warn):
        return True
    if is_dead:
        mountpoint.detach(path, lazily=True)
    # The descriptor still refers to the directory itself after something is mounted on it.
    with opened(path, os.O_RDONLY | os.O_DIRECTORY) as underlying:
        mount(path)
        if os.listdir(underlying):
            warn(f"{_STRAY_FILES.format(printable(path))}; `cbfs unmount` uncovers them")
    return False


def _mount_by_exchange(path: Path, mount: Callable[[Path], None], undo: Callable[[], None], warn: Warn) -> bool:
    spare = _spare(path)
    try:
        spare.mkdir(mode=0o700)
    except OSError as error:
        log.info("the dead mount is unmounted first, as no directory can be made beside it: %s", error.strerror)
        return False
    try:
        with opened(spare, os.O_RDONLY | os.O_DIRECTORY) as underlying:
            with suppress(CbfsError):
                mount(spare)
                if _exchange(path, spare):
                    _copy_attributes(spare, underlying)
                    return True
                undo()
            return False
    finally:
        # Once the new mount is in place, nothing that is left over is worth ending it for.
        with suppress(OSError, CbfsError, subprocess.TimeoutExpired):
            clear_spare(path, warn)


def _exchange(path: Path, spare: Path) -> bool:
    device = mountpoint.device_of(spare)
    command = [sys.executable, "-I", "-S", os.fspath(_EXCHANGE), os.fspath(path.parent), path.name, spare.name]
    try:
        reason = subprocess.run(command, capture_output=True, timeout=_EXCHANGE_TIMEOUT, check=False).stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = str(error).encode()
    is_exchanged = mountpoint.device_of(path) == device
    if not is_exchanged:
        log.info("the dead mount is unmounted first, as it cannot be moved: %s", printable(reason.strip()))
    return is_exchanged


def _copy_attributes(old: Path, new: int) -> None:
    """Copies the old mount point's owner, mode and xattrs to the spare that replaces it, as far as this user may."""
    with suppress(OSError, CbfsError, subprocess.TimeoutExpired):
        mountpoint.detach(old, lazily=True)
        status = old.lstat()
        with suppress(PermissionError):
            os.fchown(new, status.st_uid, status.st_gid)
        os.fchmod(new, stat.S_IMODE(status.st_mode))
        for name in os.listxattr(old):
            with suppress(PermissionError):
                os.setxattr(new, name, os.getxattr(old, name))


def _spare(path: Path) -> Path:
    """Returns the spare directory's path. It is fixed, so that the next command finds one that a crash has left."""
    return path.parent / f".cbfs-{blake2b(os.fsencode(path.name), digest_size=8).hexdigest()}"


def clear_spare(path: Path, warn: Warn) -> None:
    """Removes the spare directory. If it has files, they were beneath the dead mount, and it is renamed instead."""
    spare = _spare(path)
    if mountpoint.is_attached(spare):
        mountpoint.detach(spare, lazily=True)
    try:
        spare.rmdir()
    except OSError as error:
        if error.errno == errno.ENOTEMPTY:
            kept = spare.rename(path.parent / f"cbfs-found-{os.urandom(4).hex()}")
            warn(f"{_STRAY_FILES.format(printable(path))}, and are now in {printable(kept)}")


def report_uncovered(path: Path, warn: Warn) -> None:
    """Warns of any files that were beneath a mount that has just been unmounted."""
    with suppress(OSError):
        clear_spare(path, warn)
        if path not in mountpoint.mounted_filesystems() and os.listdir(path):
            warn(_STRAY_FILES.format(printable(path)))
