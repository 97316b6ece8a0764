"""Which volume, fork and path a command means.

Inside a mount, a command means that mount's volume and fork, and a relative PATH means that place. The forms that the
first release had still mean `workspace`, with paths from its root, unless they are run in a fork or given `--fork`.
"""

import os
import shlex
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from appliance.cli.output import say
from cbfs.chain.names import head_name, split_head_name
from cbfs.errors import InvalidError
from cbfs.home.layout import DEFAULT_VOLUME, Home
from cbfs.text import printable

if TYPE_CHECKING:
    from appliance.mounts.registry import MountRecord


def _absolute(path: str) -> Path:
    try:
        return Path(os.path.abspath(path))
    except FileNotFoundError:
        # The working directory is what was deleted, and only the shell remembers its name.
        return Path(os.path.normpath(os.path.join(os.environ.get("PWD", "/"), path)))


def _mount_at(path: str, volume: str | None) -> "MountRecord | None":
    from appliance.mounts import registry

    record = registry.holding(Home(), _absolute(path))
    return record if record and volume in (None, record.volume_name) and record.is_live() else None


@cache
def _note(text: str) -> None:
    say(f"Note: {text}.")


class Place(NamedTuple):
    head: str
    """`VOLUME` or `VOLUME@FORK`, as the library and the registry of mounts take it."""
    follows_mounts: bool

    @property
    def volume(self) -> str:
        return split_head_name(self.head)[0]

    @property
    def fork(self) -> str:
        return split_head_name(self.head)[1]

    def mount_of(self, path: str = ".") -> "MountRecord | None":
        return _mount_at(path, self.volume) if self.follows_mounts else None

    def path(self, given: str) -> str:
        """Returns the path in the volume. One that leads into none of its mounts is from the volume's root."""
        if (record := self.mount_of(given or ".")) is None:
            around = None if self.follows_mounts or os.path.isabs(given) else _mount_at(".", self.volume)
            if around and _absolute(".") != Path(around.path):
                _note("paths are from the volume's root. To mean this folder, add --fork ''")
            if not os.path.isabs(given) and (left := self.mount_of()):
                raise InvalidError(f"{printable(given)} leads out of the mount at {printable(left.path)}")
            return given
        prefix = str(record.daemon.call("status", None)["prefix"])
        inside = os.path.normpath(os.path.join(prefix.strip("/"), _absolute(given or ".").relative_to(record.path)))
        return inside + "/" * given.endswith("/")

    def is_in_use(self, path: str) -> bool:
        """Whether the path is in a mount, and is the working directory or that mount's root."""
        record = self.mount_of(path)
        return record is not None and _absolute(path) in (_absolute("."), Path(record.path))

    def flags(self) -> str:
        """The options with which a command that is run from here means the same volume and fork."""
        needs_fork = self.fork or find(self.volume, None).fork
        return f"--volume {self.volume}" + (f" --fork {shlex.quote(self.fork)}" if needs_fork else "")


def find(volume: str | None, fork: str | None, paths: Sequence[str] = (), *, is_released: bool = False) -> Place:
    """The first of `paths` that leads into a mount chooses that one, and otherwise the working directory does.

    An empty `fork` is the volume itself. `is_released` says that the first release had this form of the command.
    """
    volume, named = split_head_name(volume) if volume else (None, "")
    if named and fork not in (None, named):
        raise InvalidError(f"--volume names the fork {named}, and --fork names another; give just one")
    fork = named or None if fork is None else fork
    candidates = ["."] if is_released and fork is None else [*paths, "."]
    record = next(filter(None, (_mount_at(path, volume) for path in candidates)), None)
    if is_released and fork is None and not (record and record.fork):
        if record and not volume and record.volume != DEFAULT_VOLUME:
            _note(f"this means volume {DEFAULT_VOLUME}. For this mount's, add --volume {record.volume}")
        return Place(volume or DEFAULT_VOLUME, False)
    return Place(head_name(record.volume if record else volume or DEFAULT_VOLUME, fork), True)
