"""What a job's process can see: the system's programs, its attachments, and nothing of the runner or of other jobs."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from cbfs.errors import AuthError, InvalidError
from cbfs.immutable import immutable
from cbfs.text import printable

WORKING_DIRECTORY = "/job"
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/etc", "/opt", "/run/systemd/resolve")
_NEVER_SHOWN = (Path("/etc/cbfs"),)
_LOADERS_VARIABLE = re.compile(r"(LD|GLIBC|GCONV|MALLOC)_.*|PATH|LOCPATH|NLSPATH")


def check_variables(names: Iterable[str]) -> None:
    """A submitter chooses both names and values, and these would act on the sandbox's own program."""
    if found := next(filter(_LOADERS_VARIABLE.fullmatch, names), None):
        raise AuthError(f"a key named {printable(found)} cannot be put in a job's environment")


def find_program(name: str) -> str:
    if (found := shutil.which(name)) is None:
        raise InvalidError(f"{printable(name)} is not a program on this machine")
    return os.path.abspath(found)


def _installations(program: str) -> Iterable[Path]:
    """The installation prefix of a program and of each symlink that leads to it. A home directory is never one."""
    path = Path(program)
    while True:
        top = path.parent.parent if path.parent.name == "bin" else path
        yield path if Path.home().is_relative_to(top) or top == Path.home() / ".local" else top
        if not path.is_symlink():
            return
        path = Path(os.path.normpath(path.parent / path.readlink()))


@immutable
class Sandbox:
    """`isolation` is `full`, `files`, which leaves commands the network, or `off`."""

    isolation: str
    exposed: tuple[Path, ...]
    hidden: tuple[Path, ...]

    def check(self) -> None:
        if self.isolation == "off":
            return
        advice = "install bubblewrap 0.7 or later and allow it user namespaces, or set --isolation off"
        if shutil.which("bwrap") is None:
            raise InvalidError(f"jobs cannot be isolated; {advice}")
        trial = subprocess.run(
            self.wrap([find_program("true")], {}, 2**20), capture_output=True, timeout=60, check=False
        )
        if trial.returncode:
            raise InvalidError(f"jobs cannot be isolated ({printable(trial.stderr.strip())}); {advice}")

    def wrap(
        self, command: Sequence[str], attached: Mapping[str, Path], scratch_bytes: int, *, is_server: bool = False
    ) -> list[str]:
        """An MCP server keeps the network, since the operator chose all of its command. It ends when its input does."""
        if self.isolation == "off":
            return list(command)
        shown = list(dict.fromkeys([*map(Path, _SYSTEM), *_installations(command[0]), *self.exposed]))
        arguments = [find_program("bwrap"), "--unshare-all", "--new-session", "--cap-drop", "ALL"]
        arguments += ["--dev", "/dev", "--proc", "/proc"]
        arguments += ["--die-with-parent"] * (not is_server) + ["--share-net"] * (
            is_server or self.isolation == "files"
        )
        for scratch in ("/tmp", "/dev/shm", WORKING_DIRECTORY):
            arguments += ["--size", str(scratch_bytes), "--tmpfs", scratch]
        for path in shown:
            if not any(path != other and path.is_relative_to(other) for other in shown):
                arguments += ["--ro-bind-try", str(path), str(path)]
        for path in (*self.hidden, *_NEVER_SHOWN):
            if path.exists() and any(path.is_relative_to(other) for other in shown):
                arguments += ["--tmpfs", str(path), "--remount-ro", str(path)]
        for name, path in attached.items():
            arguments += ["--bind", str(path), f"{WORKING_DIRECTORY}/{name}"]
        # Both are in memory, and have no bound on their size.
        arguments += ["--remount-ro", "/dev", "--remount-ro", "/"]
        return [*arguments, "--chdir", WORKING_DIRECTORY, "--", *command]
