"""The kinds of value that a configuration key takes. Each parser's errors start with where the value was given."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from cbfs.errors import InvalidError
from cbfs.home.credentials import credential
from cbfs.immutable import immutable
from cbfs.quantities import parse_size
from cbfs.text import printable

LOG_LEVELS = ("debug", "info", "warning", "error")
_MOST = 1_000_000
_MAX_REGION_LENGTH = 4
_HOST_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}(\.[A-Za-z0-9_-]{1,63})*\.?")
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a fraction",
    str: "text",
    list: "a list",
    dict: "a table",
}


@immutable
class Origin:
    where: str
    """The flag, or the file and the key."""
    directory: Path
    """What a relative path starts from."""
    is_typed: bool
    """TOML tells numbers from text, and a command line does not."""

    def error(self, problem: str) -> InvalidError:
        return InvalidError(f"{self.where}: {problem}")

    def wrong_type(self, value: object, wanted: str) -> InvalidError:
        return self.error(f"takes {wanted}, not {_TYPE_NAMES.get(type(value), 'a date or time')}")


Parser = Callable[[object, Origin], object]


def text(value: object, origin: Origin) -> str:
    if not isinstance(value, str):
        raise origin.wrong_type(value, "text in quotes")
    return value.strip()


def path(value: object, origin: Origin) -> Path:
    name = os.fspath(value) if isinstance(value, Path) else text(value, origin)
    if not name or "\0" in name:
        raise origin.error("is not a path; give one, or leave it out")
    return origin.directory / os.path.expanduser(name)


def file_or_credential(value: object, origin: Origin) -> Path:
    found = (credential(value) if isinstance(value, str) else None) or path(value, origin)
    try:
        with open(found, "rb") as file:
            # A unit hands over a blank line in place of a credential whose file is missing.
            is_blank = not file.read(4096).strip()
    except OSError as error:
        raise origin.error(f"cannot read {printable(found)} ({error.strerror}); check its path and its owner") from None
    if is_blank:
        raise origin.error(f"{printable(found)} is empty; supply the PEM file")
    return found


def host(value: object, origin: Origin) -> str:
    name = text(value, origin).removeprefix("[").removesuffix("]")
    if _is_ip_address(name) or (_HOST_NAME.fullmatch(name) and not name.replace(".", "").isdecimal()):
        return name
    raise origin.error(f"{name!r} is not a host; write a name or an IP address, such as 192.0.2.7, with no port")


def _is_ip_address(name: str) -> bool:
    import ipaddress

    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def is_wildcard(name: str) -> bool:
    import ipaddress

    return _is_ip_address(name) and ipaddress.ip_address(name).is_unspecified


def reachable_host(value: object, origin: Origin) -> str:
    if is_wildcard(name := host(value, origin)):
        raise origin.error(f"nobody can connect to {name}; give the name or address by which others reach this machine")
    return name


def address(value: object, origin: Origin) -> tuple[str, int]:
    from cbfs.transport.endpoint import parse_address

    if not isinstance(value, str):
        raise origin.wrong_type(value, '"HOST:PORT" in quotes')
    try:
        name, port = parse_address(value.strip())
    except InvalidError as error:
        raise origin.error(str(error)) from None
    return host(name, origin), port


def address_or_off(value: object, origin: Origin) -> tuple[str, int] | None:
    if not isinstance(value, str):
        raise origin.wrong_type(value, '"HOST:PORT" or "off", in quotes')
    return None if value.strip().lower() == "off" else address(value, origin)


def log_level(value: object, origin: Origin) -> str:
    if (level := text(value, origin).lower()) not in LOG_LEVELS:
        raise origin.error(f"{value!r} is not a level; choose one of {', '.join(LOG_LEVELS)}")
    return level


def size(value: object, origin: Origin) -> int:
    if type(value) not in (int, str):
        raise origin.wrong_type(value, 'a size such as "10GiB", or a whole number of bytes')
    return parse_size(str(value), origin.where, least=1)


def count(value: object, origin: Origin) -> int:
    if type(value) is not int and origin.is_typed:
        raise origin.wrong_type(value, "a whole number without quotes")
    if not re.fullmatch("[0-9]{1,7}", str(value)) or not 1 <= int(str(value)) <= _MOST:
        raise origin.error(f"{value!r} is out of range; it takes a whole number from 1 to {_MOST}")
    return int(str(value))


def region(value: object, origin: Origin) -> str:
    name = text(value, origin)
    if len(name) > _MAX_REGION_LENGTH or not (name.isascii() and name.isprintable()):
        raise origin.error(f"{name!r} is not a region; write up to {_MAX_REGION_LENGTH} ASCII characters, such as eu-w")
    return name


def urls(value: object, origin: Origin) -> tuple[str, ...]:
    entries = [value] if isinstance(value, str) else value
    if not isinstance(entries, list | tuple):
        raise origin.wrong_type(value, "a list of URLs")
    found = tuple(text(entry, origin) for entry in entries)
    for number, url in enumerate(found, 1):
        # Named by its position in the list, since a URL can hold a password.
        if not _is_web_url(url):
            raise origin.error(f"entry {number} is not an http:// or https:// URL; write one such as https://db1:2379")
    return found


def _is_web_url(url: str) -> bool:
    from urllib.parse import urlsplit

    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and _names_one_host(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _names_one_host(name: str | None) -> bool:
    return name is not None and (_is_ip_address(name) or _HOST_NAME.fullmatch(name) is not None)


def texts(value: object, origin: Origin) -> tuple[str, ...]:
    entries = [value] if isinstance(value, str) else value
    if not isinstance(entries, list | tuple):
        raise origin.wrong_type(value, "a list of texts in quotes")
    if not all(found := tuple(text(entry, origin) for entry in entries)):
        raise origin.error("an entry is empty; remove it")
    return found


def paths(value: object, origin: Origin) -> tuple[Path, ...]:
    found = tuple(path(entry, origin).absolute() for entry in texts(value, origin))
    if missing := [each for each in found if not each.exists()]:
        raise origin.error(f"{printable(missing[0])} does not exist")
    return found


def amount(value: object, origin: Origin) -> int:
    return 0 if str(value) == "0" else count(value, origin)


def isolation(value: object, origin: Origin) -> str:
    if (level := text(value, origin).lower()) not in ("full", "files", "off"):
        raise origin.error(f"{value!r} is not a kind of isolation; choose full, files or off")
    return level


REPEATED = (urls, texts, paths)
