"""What a mount asks of whoever releases its secrets and knows how placeholders are written."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from cbfs.errors import CbfsError


class SecretSource(Protocol):
    @property
    def keys(self) -> Collection[str]: ...

    async def fetch(self, known: Mapping[str, int]) -> Mapping[str, tuple[int, bytes | None] | CbfsError]:
        """Each key's version, with its value unless that version is the known one."""
        ...

    def find(self, text: bytes) -> Sequence[tuple[int, int, str]]:
        """The range and key of each placeholder of a granted key."""
        ...

    def resolve(self, name: bytes, text: bytes, values: Mapping[str, bytes]) -> Sequence[tuple[int, int, bytes]]:
        """The ranges to replace, in order, and what each reads as."""
        ...

    def forms(self, key: str, value: bytes) -> Mapping[bytes, bytes]:
        """Each way in which the value may be written, and the placeholder to store for it."""
        ...
