"""Putting the units, example configuration and mount helpers in place, and taking them away.

Only a file that carries our marker comment is ever replaced or removed. Configuration never carries it.
"""

import os
import pwd
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path

from appliance.systemd import program
from cbfs.durable import replace_file
from cbfs.errors import CbfsError, ConflictError, InvalidError
from cbfs.text import printable

Say = Callable[[str], None]

# In a checkout this is a link to the top-level `systemd` folder. A wheel holds the files themselves.
SHIPPED = Path(__file__).with_name("units")
_UNITS = Path("etc/systemd/system")
_CONFIGURATION = Path("etc/cbfs")
_HELPERS = {"mount.fuse.cbfs": "mount-helper", "umount.fuse.cbfs": "umount-helper"}
_MARK = "# Written by `cbfs systemd install`, which replaces it.\n"
_HIDDEN_FROM_SERVERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_SYSTEMCTL_TIMEOUT = 120


def install(root: Path, user: str, say: Say) -> None:
    """`user` owns the key agent and the mounts."""
    _check_user(root, user)
    command = program.command()
    if re.search(r"""["'\\$\x00-\x1f]""", command[0]):
        raise InvalidError(f"systemd cannot run {printable(command[0])}; install cbfs under a plainer path")
    hidden = [path for path in program.directories() if any(map(path.is_relative_to, _HIDDEN_FROM_SERVERS))]
    for shipped in sorted(SHIPPED.iterdir()):
        if shipped.suffix == ".service":
            text = render(shipped.read_text(), command, user, hidden)
            _replace(root / _UNITS / shipped.name, _MARK + text, 0o644, say)
        elif not os.path.lexists(example := root / _CONFIGURATION / shipped.name):
            _replace(example, shipped.read_text(), 0o644, say)
    for name, subcommand in _HELPERS.items():
        script = f'#!/bin/sh\n{_MARK}exec {shlex.join(command)} {subcommand} "$@"\n'
        _replace(_helper_directory(root) / name, script, 0o755, say)
    _systemctl(root, "daemon-reload")


def uninstall(root: Path, say: Say) -> None:
    names = sorted(unit.name for unit in SHIPPED.glob("*.service"))
    patterns = [name.replace("@", "@*") for name in names]
    # A unit that loses its file while it runs loses its orderly stop too.
    if active := _systemctl(root, "list-units", "--state=active,activating", "--plain", "--no-legend", *patterns):
        running = " ".join(line.split()[0] for line in active.splitlines())
        raise ConflictError(f"some units are running; first run `systemctl stop {running}`")
    ours = [*(root / _UNITS / name for name in names), *(_helper_directory(root) / name for name in _HELPERS)]
    for path in filter(_is_ours, ours):
        for link in (root / _UNITS).glob(f"*.wants/{path.name.replace('@', '@*')}"):
            link.unlink()
        path.unlink()
        say(f"Removed {printable(path)}")
    _systemctl(root, "daemon-reload")


def render(unit: str, command: Iterable[str], user: str, hidden: Iterable[Path]) -> str:
    """`hidden` are directories of the program that a unit's sandbox would otherwise cover."""
    binds = "".join(f"BindReadOnlyPaths={_quoted(os.fspath(path))}\n" for path in hidden)
    return (
        unit.replace("=/usr/bin/cbfs ", f"={' '.join(map(_quoted, command))} ")
        .replace("\nUser=root\n", f"\nUser={user}\n")
        .replace("\nPrivateTmp=yes\n", "\nPrivateTmp=yes\n" + (binds if "ProtectHome=tmpfs" in unit else ""))
    )


def _quoted(word: str) -> str:
    return word if re.fullmatch(r"[\w/.+-]+", word) else f'"{word.replace("%", "%%")}"'


def _check_user(root: Path, user: str) -> None:
    if not re.fullmatch(r"\w[\w.@-]*", user, re.ASCII):
        raise InvalidError(f"--user: {user!r} is not a user's name")
    # Another root has users of its own.
    if root == Path("/"):
        try:
            pwd.getpwnam(user)
        except KeyError:
            raise InvalidError(f"--user: there is no user {user}; create it, or name another") from None


def _helper_directory(root: Path) -> Path:
    """mount(8) looks in /sbin, which on most systems is a link to /usr/sbin."""
    own = root / "sbin"
    return own if own.is_dir() and not own.is_symlink() else root / "usr/sbin"


def _is_ours(path: Path) -> bool:
    return path.is_file() and not path.is_symlink() and _MARK.encode() in path.read_bytes()


def _replace(path: Path, text: str, mode: int, say: Say) -> None:
    if os.path.lexists(path) and not _is_ours(path):
        say(f"Kept {printable(path)}, which cbfs did not write")
        return
    try:
        # The servers' users must be able to read these, whatever the umask.
        for directory in reversed(path.parents):
            if not directory.is_dir():
                directory.mkdir()
                directory.chmod(0o755)
        replace_file(path, os.fsencode(text))
    except PermissionError:
        raise CbfsError(f"you may not write {printable(path)}; run this as root, or give --root DIR") from None
    path.chmod(mode)
    say(f"Wrote {printable(path)}")


def _systemctl(root: Path, *arguments: str) -> str:
    """Does nothing unless the files are those of a running systemd."""
    if root != Path("/") or not Path("/run/systemd/system").is_dir():
        return ""
    command = ["systemctl", *arguments]
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=_SYSTEMCTL_TIMEOUT, check=False)
    except subprocess.TimeoutExpired:
        raise CbfsError(f"`systemctl {arguments[0]}` did not finish; try again") from None
    if result.returncode:
        raise CbfsError(f"`systemctl {arguments[0]}` failed: {printable(result.stderr.strip())}")
    return result.stdout.strip()
