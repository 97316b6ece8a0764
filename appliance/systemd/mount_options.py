"""The arguments that mount(8) gives its helper, translated into those of `cbfs mount`."""

import getopt
import os
import re
from collections.abc import Sequence

from cbfs.chain.names import head_name
from cbfs.errors import InvalidError
from cbfs.immutable import immutable
from cbfs.quantities import parse_duration, parse_size
from cbfs.text import printable

_USAGE = "usage: mount -t fuse.cbfs VOLUME DIR [-o OPTIONS]"
_OPTION = re.compile(r'(?:"[^"]*"|[^,])+')
_FLAGS = ("at", "cache_dir", "cache_size", "prefix", "resolve", "secret", "sync_interval")
_PATHS = ("home", "passphrase_file", "cache_dir")
_SETTINGS = ("home", "passphrase_file", "run_as", "setuid")
# These are for mount(8) or systemd, or concern what every cbfs mount fixes: nosuid, nodev and noatime.
_WITHOUT_EFFECT = frozenset(
    (
        *("_netdev", "async", "auto", "comment", "default_permissions", "defaults", "group", "loud", "noauto"),
        *("nofail", "nouser", "owner", "silent", "user", "users"),
        *(no + name for no in ("", "no") for name in ("atime", "dev", "diratime", "iversion", "lazytime", "suid")),
        *("norelatime", "nostrictatime", "relatime", "strictatime"),
    )
)


@immutable
class Request:
    volume: str
    directory: str
    flags: tuple[str, ...]
    home: str | None
    user: str | None
    passphrase_file: str | None
    no_exec: bool
    is_fake: bool
    is_verbose: bool


def parse(arguments: Sequence[str]) -> Request:
    try:
        given, places = getopt.gnu_getopt(list(arguments), "fnsvo:t:")
        source, directory = places
    except (getopt.GetoptError, ValueError):
        raise InvalidError(_USAGE) from None
    switches = {switch for switch, _ in given}
    flags: list[str] = []
    settings: dict[str, str] = {}
    state = {"ro": False, "noexec": False, "allow_other": False}
    for option in _OPTION.findall(",".join(text for switch, text in given if switch == "-o")):
        name, _, value = option.replace('"', "").partition("=")
        if option in state:
            state[option] = True
        elif option in ("rw", "exec"):
            state["ro" if option == "rw" else "noexec"] = False
        elif name in _FLAGS:
            flags.append(f"--{name.replace('_', '-')}={_checked(name, value)}")
        elif name in _SETTINGS:
            settings["run_as" if name == "setuid" else name] = _checked(name, value)
        elif name == "remount":
            raise InvalidError("a cbfs mount cannot be changed in place; unmount it, and mount it again")
        elif not (name in _WITHOUT_EFFECT or name.startswith(("x-", "X-")) or "-s" in switches):
            known = ", ".join(sorted((*state, *_FLAGS, *_SETTINGS)))
            raise InvalidError(f"unknown option {printable(name)}; cbfs takes {known}")
    return Request(
        _volume(source),
        directory,
        (*flags, *["--read-only"] * state["ro"], *["--allow-other"] * state["allow_other"]),
        settings.get("home"),
        settings.get("run_as"),
        settings.get("passphrase_file"),
        no_exec=state["noexec"],
        is_fake="-f" in switches,
        is_verbose="-v" in switches,
    )


def _checked(name: str, value: str) -> str:
    if not value:
        raise InvalidError(f"the option {name} needs a value; write {name}=VALUE")
    if name in _PATHS and not os.path.isabs(value):
        raise InvalidError(f"{name}: {printable(value)} is not an absolute path; start it with /")
    if name == "cache_size":
        parse_size(value, name)
    elif name == "sync_interval":
        parse_duration(value, name)
    return value


def _volume(source: str) -> str:
    """mount(8) turns the source into a path if the working directory has something of that name."""
    if os.path.isabs(source):
        name = os.path.basename(source)
        if os.path.realpath(name) != source:
            raise InvalidError(f"{printable(source)} is a path, not a volume; write the source as cbfs:VOLUME")
        source = name
    return head_name(source.removeprefix("cbfs:"))
