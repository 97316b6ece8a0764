"""A request's origin, and the host patterns with which a secret's policy limits where its value may be sent."""

import re
from ipaddress import IPv6Address
from typing import NamedTuple

from cbfs.errors import InvalidError
from cbfs.text import printable

_DEFAULT_PORTS = {"http": 80, "https": 443}
_AUTHORITY = re.compile(r"(\[[0-9a-fA-F:.]+\]|[^:\[\]]+)(?::([0-9]{1,5}))?")
_NAME = re.compile(r"[a-z0-9_-]+(?:\.[a-z0-9_-]+)*")
_MAX_NAME_SIZE = 253


class Origin(NamedTuple):
    """`host` is in lower-case ASCII, and in brackets if it is an IPv6 address."""

    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, scheme: str, authority: str) -> "Origin":
        if (scheme := scheme.lower()) not in _DEFAULT_PORTS:
            raise InvalidError("a URL must start with http:// or https://")
        if (parts := _split(authority)) is None:
            raise InvalidError("the URL's host or port is not valid")
        return cls(scheme, parts[0], parts[1] or _DEFAULT_PORTS[scheme])

    @property
    def authority(self) -> str:
        return self.host if self.port == _DEFAULT_PORTS[self.scheme] else f"{self.host}:{self.port}"

    def matches(self, pattern: str) -> bool:
        """`*.example.com` matches every name below example.com, but not itself. With no port, any port matches."""
        wildcard, host, port = _pattern(pattern)
        return port in (None, self.port) and (self.host.endswith(f".{host}") if wildcard else self.host == host)


def check_host_pattern(text: str) -> str:
    """Validates a pattern, and returns its canonical form."""
    wildcard, host, port = _pattern(text)
    return f"{'*.' if wildcard else ''}{host}{f':{port}' if port else ''}"


def _pattern(text: str) -> tuple[bool, str, int | None]:
    wildcard = text.startswith("*.")
    parts = _split(text.removeprefix("*."))
    if parts is None or (wildcard and re.fullmatch(r"\[.*|(?:.*\.)?[0-9]+", parts[0])):
        raise InvalidError(
            f"'{printable(text)}' is not a host; write one such as example.com, *.example.com or example.com:8443"
        )
    return wildcard, *parts


def _split(authority: str) -> tuple[str, int | None] | None:
    if not (match := _AUTHORITY.fullmatch(authority)):
        return None
    port = int(match[2]) if match[2] else None
    if port is not None and not 0 < port < 2**16:
        return None
    try:
        if match[1].startswith("["):
            return f"[{IPv6Address(match[1][1:-1])}]", port
        name = match[1].encode("idna").decode().lower().removesuffix(".")
    except ValueError:
        return None
    return (name, port) if _NAME.fullmatch(name) and len(name) <= _MAX_NAME_SIZE else None
