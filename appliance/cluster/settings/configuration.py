"""A server's settings, from flags, then a flat TOML file, then what systemd provides, then the defaults."""

import os
from collections.abc import Mapping
from dataclasses import field
from pathlib import Path
from typing import Any

from appliance.cluster.settings import values
from appliance.cluster.settings.keys import KEYS, PORTS, keys_of
from appliance.cluster.settings.values import Origin
from cbfs.errors import InvalidError
from cbfs.home.credentials import credential, read_text
from cbfs.immutable import immutable
from cbfs.text import printable

_Given = dict[str, tuple[object, Origin]]

_LOOPBACK = "127.0.0.1"
_LAST_PORT = 0xFFFF
_JOIN_KEYS = frozenset(("join", "join_file"))
_MAX_KEY_SHOWN = 32


@immutable
class Configuration:
    role: str
    data_dir: Path
    listen: tuple[str, int]
    advertise: str
    metrics: tuple[str, int] | None = None
    join: str | None = field(default=None, repr=False)
    log_level: str = "info"
    capacity: int | None = None
    region: str = ""
    peer_connections: int = 64
    peer_requests: int = 32
    peer_bytes: int = 48 * 2**20
    etcd: tuple[str, ...] = ()
    etcd_ca: Path | None = None
    etcd_cert: Path | None = None
    etcd_key: Path | None = None
    allow_command: tuple[str, ...] = ()
    mcp_server: tuple[str, ...] = ()
    allow_network: tuple[str, ...] = ()
    expose: tuple[Path, ...] = ()
    isolation: str = "full"
    account: tuple[str, ...] = ()
    jobs: int = 8
    price: int = 0


def load(role: str, file: str | None, flags: Mapping[str, object]) -> Configuration:
    from_file = {} if file is None else _read(role, file)
    from_flags = {
        name: (value, Origin(KEYS[name].flag, Path(), is_typed=False))
        for name, value in flags.items()
        if value is not None and value != ()
    }
    if _JOIN_KEYS & from_flags.keys():
        from_file = {name: entry for name, entry in from_file.items() if name not in _JOIN_KEYS}
    given = from_file | from_flags
    settings: dict[str, Any] = {name: KEYS[name].parse(*entry) for name, entry in given.items()}
    settings |= {name: value.absolute() for name, value in settings.items() if isinstance(value, Path)}

    def missing(name: str, reason: str) -> InvalidError:
        where = "" if file is None else f"{printable(file)}: "
        return InvalidError(f"{where}{name}: {reason}; set this key, or give {KEYS[name].flag}")

    if "data_dir" not in settings:
        if not (state := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]):
            raise missing("data_dir", f"the {role} needs a directory for its data")
        settings["data_dir"] = Path(state)
    host, port = settings.setdefault("listen", (_LOOPBACK, PORTS[role]))
    if values.is_wildcard(settings.setdefault("advertise", host)):
        raise missing("advertise", f"it listens on {host}, which does not tell others what host to connect to")
    if "metrics" not in settings:
        # The ledger listens on TCP, as metrics do. The others use UDP, which leaves their port's number free.
        number = port + 1 if role == "ledger" and port else port
        if number > _LAST_PORT:
            raise missing("metrics", f"there is no port after {port} for it")
        settings["metrics"] = (_LOOPBACK, number)
    for present, absent in (("etcd_cert", "etcd_key"), ("etcd_key", "etcd_cert")):
        if present in settings and absent not in settings:
            raise missing(absent, f"{present} is of no use without it")
    settings["join"] = _join_string(settings.get("join"), settings.pop("join_file", None), given)
    return Configuration(role, **settings)


def _join_string(inline: str | None, file: Path | None, given: _Given) -> str | None:
    if file is not None:
        origin = given["join_file"][1]
        if inline is not None:
            raise origin.error("join is given too; keep one of the two")
        if not (text := read_text(file, origin.where).strip()):
            raise origin.error("the file is empty; put the join string in it")
        return text
    if not inline and (handed := credential("join")):
        return read_text(handed, "the credential `join`").strip() or None
    return inline or None


def read_toml(path: Path) -> dict[str, object]:
    import tomllib

    shown = printable(path)
    text = read_text(path, shown)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        problem = str(error).replace("end of document", f"line {len(text.splitlines())}, the end")
        raise InvalidError(f'{shown}: not valid TOML: {problem}; write each line as key = "text" or key = 1') from None


def _read(role: str, file: str) -> _Given:
    shown, document = printable(file), read_toml(Path(file))
    for name, value in document.items():
        if reason := _why_unknown(role, name, value):
            # Whatever is longer than any key may be a join string that was pasted in the wrong place.
            key = printable(name) if len(name) <= _MAX_KEY_SHOWN else f"a key of {len(name)} characters"
            raise InvalidError(f"{shown}: {key}: {reason}")
    directory = Path(file).parent
    return {name: (value, Origin(f"{shown}: {name}", directory, is_typed=True)) for name, value in document.items()}


def _why_unknown(role: str, name: str, value: object) -> str | None:
    from difflib import get_close_matches

    known = [key.name for key in keys_of(role)]
    if name in known:
        return None
    if name in KEYS:
        return f"this key is for a {' or a '.join(KEYS[name].roles)}, not for a {role}; remove it"
    if isinstance(value, dict):
        return "the file has no sections; put every key at the top level"
    if nearest := get_close_matches(name.lower(), known, 1):
        return f"unknown key; did you mean {nearest[0]}?"
    return f"unknown key; a {role} takes {', '.join(known)}"
