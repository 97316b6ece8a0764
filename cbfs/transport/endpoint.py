"""Where a server listens, and how to recognise it."""

import hashlib
from dataclasses import dataclass
from typing import Self

from cbfs.codec import U16, FixedBytes


class Fingerprint(FixedBytes):
    """The SHA-256 of a certificate in DER form."""

    __slots__ = ()
    SIZE = 32

    @classmethod
    def of(cls, certificate_der: bytes) -> Self:
        return cls(hashlib.sha256(certificate_der).digest())


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: U16
    fingerprint: Fingerprint

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)
