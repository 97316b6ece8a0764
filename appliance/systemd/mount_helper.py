"""`mount.fuse.cbfs` and `umount.fuse.cbfs`. They run `cbfs mount` and `cbfs unmount` as the mount's user."""

import hashlib
import os
import pwd
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from appliance.processes.startup import Say
from appliance.systemd import mount_options, program
from appliance.systemd.mount_options import Request
from cbfs.durable import make_directory
from cbfs.errors import AuthError, CbfsError, InvalidError, NotFoundError
from cbfs.home.credentials import read_passphrase
from cbfs.home.layout import read_document, write_document
from cbfs.text import printable
from mount.kernel import mountpoint

_BAD_INVOCATION, _MOUNT_FAILURE = 1, 32
# The mount table does not say which home a mount belongs to, and umount(8) passes no options.
_OWNERS = Path("/run/cbfs")
# mount(8) removes PATH.
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def mount(arguments: Sequence[str], say: Say) -> int:
    """Returns one of the exit codes of mount(8)."""
    os.environ.setdefault("PATH", _PATH)
    try:
        return _mount(mount_options.parse(arguments), say)
    except (CbfsError, OSError) as error:
        say(f"cbfs: {error}")
        return _BAD_INVOCATION if isinstance(error, InvalidError) else _MOUNT_FAILURE


def _mount(request: Request, say: Say) -> int:
    path, process = mountpoint.canonical(request.directory), _as_owner(request.home, request.user)
    if request.passphrase_file:
        # Read before the change of user, so that the file can be root's alone.
        process["env"]["CBFS_PASSPHRASE"] = read_passphrase(Path(request.passphrase_file), "passphrase_file")
    # `mount -a` cannot tell that the `workspace` of fstab is the `cbfs:workspace` of the mount table.
    if request.is_fake or _is_mounted(request.volume, path):
        return 0
    command = [*program.command(), "mount", f"--volume={request.volume}", *request.flags, os.fspath(path)]
    try:
        result = subprocess.run(command, stderr=subprocess.PIPE, check=False, **process)
    except PermissionError:
        raise InvalidError(
            f"run_as: that user may not run {printable(command[0])}; install cbfs and its Python where it can"
        ) from None
    for line in os.fsdecode(result.stderr).splitlines():
        if request.is_verbose or not line.startswith("Mounted "):
            say(line)
    if result.returncode:
        is_refusal = result.returncode in (InvalidError.exit_code, AuthError.exit_code)
        return _BAD_INVOCATION if is_refusal else _MOUNT_FAILURE
    with suppress(OSError):
        make_directory(_OWNERS)
        write_document(_owner_file(path), {"home": process["env"].get("CBFS_HOME"), "user": request.user})
    if request.no_exec and not _forbid_execution(path, "--read-only" in request.flags):
        say("Warning: noexec is not in effect; only root can set it on a cbfs mount.")
    return 0


def unmount(arguments: Sequence[str], say: Say) -> int:
    """A mount commits after any unmount. This waits for that, since systemd kills what is left once umount returns."""
    os.environ.setdefault("PATH", _PATH)
    # Whoever asks for a lazy or forced unmount does not want to wait, and the mount may be stuck.
    if arguments and {"-l", "-f", "-N"}.isdisjoint(arguments):
        path, owner = Path(arguments[0]), None
        with suppress(OSError, CbfsError):
            owner = read_document(_owner_file(path))
        with suppress(OSError, InvalidError):
            process = _as_owner(**owner or {"home": None, "user": None})
            command = [*program.command(), "unmount", os.fspath(path)]
            result = subprocess.run(command, stderr=subprocess.PIPE, check=False, **process)
            if owner and not mountpoint.is_attached(path):
                _owner_file(path).unlink(missing_ok=True)
            if result.returncode != NotFoundError.exit_code:
                if result.returncode or "-v" in arguments:
                    say(os.fsdecode(result.stderr).rstrip())
                return _MOUNT_FAILURE if result.returncode else 0
    return subprocess.run(["umount", "--internal-only", *arguments], check=False).returncode


def _as_owner(home: str | None, user: str | None) -> dict[str, Any]:
    """Arguments for `subprocess.run`."""
    environment = dict(os.environ)
    process: dict[str, Any] = {"env": environment, "cwd": "/"}
    if user is not None:
        try:
            account = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
        except KeyError:
            raise InvalidError(f"run_as: there is no user {printable(user)}") from None
        if account.pw_uid != os.geteuid():
            if os.geteuid() != 0:
                raise InvalidError("run_as: only root can mount as another user")
            groups = os.getgrouplist(account.pw_name, account.pw_gid)
            process |= {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": groups}
            # The rest of root's environment is not passed to the other user.
            environment.clear()
            environment |= {"PATH": _PATH, "HOME": account.pw_dir, "USER": account.pw_name}
    if home is not None:
        environment["CBFS_HOME"] = home
    return process


def _owner_file(path: Path) -> Path:
    return _OWNERS / f"{hashlib.sha256(os.fsencode(path)).hexdigest()}.json"


def _is_mounted(volume: str, path: Path) -> bool:
    if not mountpoint.is_attached(path) or mountpoint.is_disconnected(path):
        return False
    command = ["findmnt", "--noheadings", "--output=SOURCE", "--mountpoint", os.fspath(path)]
    sources = subprocess.run(command, capture_output=True, text=True, check=False).stdout.split()
    return sources[-1:] == [f"cbfs:{volume}"]


def _forbid_execution(path: Path, read_only: bool) -> bool:
    flags = "remount,bind,noexec,nosuid,nodev,noatime" + ",ro" * read_only
    command = ["mount", "--internal-only", "--no-canonicalize", "--options", flags, "none", os.fspath(path)]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0
