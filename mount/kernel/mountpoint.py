"""Mount points as the kernel sees them: finding, checking and detaching them."""

import errno
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cbfs.durable import opened
from cbfs.errors import CbfsError, ConflictError, InvalidError
from cbfs.text import printable

FILESYSTEM_TYPE = "fuse.cbfs"
DEVICE = "/dev/fuse"
_CONNECTIONS = Path("/sys/fs/fuse/connections")
_HELPER = "fusermount3"
_HELPER_TIMEOUT = 30


def _mounts() -> Iterator[tuple[Path, str, bytes]]:
    """Yields each mount's path, type and device. A mount comes before any that covers it."""
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        path = re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), fields[4])
        yield Path(os.fsdecode(path)), os.fsdecode(fields[fields.index(b"-", 6) + 1]), fields[2]


def mounted_filesystems() -> dict[Path, str]:
    """Each mount point, with the type of the filesystem on top there."""
    return {path: kind for path, kind, _ in _mounts()}


def is_attached(path: Path) -> bool:
    return mounted_filesystems().get(path) == FILESYSTEM_TYPE


def device_of(path: Path) -> bytes | None:
    """Returns the device of the top mount at a path. It identifies the mount without sending it a request."""
    return {place: device for place, _, device in _mounts()}.get(path)


def abort(path: Path) -> None:
    """Fails every request of a mount, those in progress too. An ordinary user needs `fusectl` to be mounted."""
    for place, kind, device in _mounts():
        if (place, kind) == (path, FILESYSTEM_TYPE):
            try:
                (_CONNECTIONS / device.partition(b":")[2].decode() / "abort").write_text("1")
            except OSError:
                _abort_by_force(path)


def _abort_by_force(path: Path) -> None:
    """Aborts through a forced unmount. Holding the mount open makes the unmount itself fail, so the mount stays."""
    with suppress(OSError), opened(path, os.O_PATH):
        subprocess.run(["umount", "-cfi", path], capture_output=True, timeout=_HELPER_TIMEOUT, check=False)


def canonical(path: str | os.PathLike[str]) -> Path:
    """Resolves symlinks without looking inside the last directory, which may be a dead mount."""
    absolute = Path(os.path.abspath(path))
    resolved = Path(os.path.realpath(absolute.parent), absolute.name)
    return resolved if resolved in mounted_filesystems() else Path(os.path.realpath(resolved))


def is_disconnected(path: Path) -> bool:
    """Whether the mount's daemon has died. In that case the kernel answers at once."""
    try:
        os.statvfs(path)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def write_back_mappings(path: Path) -> None:
    """Flushes pages that were written through `mmap`. It runs in a child process, so any blocking happens there."""
    with suppress(subprocess.TimeoutExpired, FileNotFoundError):
        subprocess.run(["sync", "-f", path], capture_output=True, timeout=_HELPER_TIMEOUT, check=False)


def check_fuse(allow_other: bool) -> None:
    try:
        os.close(os.open(DEVICE, os.O_RDWR))
    except OSError as error:
        advice = "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
        if error.errno == errno.EACCES:
            advice = f"ask an administrator for `chmod 666 {DEVICE}`"
        raise CbfsError(f"FUSE is not available ({DEVICE}: {error.strerror}); {advice}") from None
    if not shutil.which(_HELPER):
        raise CbfsError(f"{_HELPER} is not installed; install the fuse3 package")
    if allow_other and os.geteuid() != 0:
        configuration = Path("/etc/fuse.conf")
        if not (configuration.exists() and re.search(rb"(?m)^\s*user_allow_other", configuration.read_bytes())):
            raise CbfsError(f"--allow-other needs the line `user_allow_other` in {configuration}")


def prepare(path: Path) -> None:
    """Creates the directory, or checks that mounting on it would hide nothing."""
    if kind := mounted_filesystems().get(path):
        raise ConflictError(f"{printable(path)} is busy: a {kind} filesystem is mounted there; unmount it first")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InvalidError(f"{printable(path)} is not a directory") from None
    except PermissionError:
        raise CbfsError(f"you may not create {printable(path)}; create it as its owner, or choose another") from None
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        raise CbfsError(f"you may not mount on {printable(path)}; make it yours, or choose another directory")
    with os.scandir(path) as entries:
        if next(entries, None):
            raise ConflictError(
                f"{printable(path)} is not empty, and a mount would hide its files; choose an empty directory"
            )


def detach(path: Path, *, lazily: bool = False) -> None:
    """Unmounts the path. With `lazily`, it succeeds even while programs are using the mount."""
    command = [_HELPER, "-uz" if lazily else "-u", os.fspath(path)]
    environment = {**os.environ, "LC_ALL": "C"}
    result = subprocess.run(command, capture_output=True, timeout=_HELPER_TIMEOUT, env=environment, check=False)
    if result.returncode and is_attached(path):
        if b"busy" in result.stderr:
            raise ConflictError(
                f"{printable(path)} is busy; close what is using it (`fuser -vm` lists that), or add --force"
            )
        raise CbfsError(f"{printable(path)} could not be unmounted: {printable(result.stderr.strip())}")
