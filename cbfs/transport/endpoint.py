"""Where a server listens, and how to recognise it."""

import hashlib
from dataclasses import dataclass
from typing import Self

from cbfs.codec import U16, FixedBytes
from cbfs.errors import InvalidError


class Fingerprint(FixedBytes):
    """The SHA-256 of a certificate in DER form."""

    __slots__ = ()
    SIZE = 32

    @classmethod
    def of(cls, certificate_der: bytes) -> Self:
        return cls(hashlib.sha256(certificate_der).digest())


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or not (port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 0xFFFF):
        raise InvalidError(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:9601 or [::1]:9601")
    return host.removeprefix("[").removesuffix("]"), int(port)


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: U16
    fingerprint: Fingerprint

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)
