"""The interface through which a mount gets secret values, and finds and resolves placeholders."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from cbfs.errors import CbfsError


class SecretSource(Protocol):
    @property
    def keys(self) -> Collection[str]: ...

    async def fetch(self, known: Mapping[str, int]) -> Mapping[str, tuple[int, bytes | None] | CbfsError]:
        """Returns each key's version, with its value unless that version is the known one."""

    def find(self, text: bytes) -> Sequence[tuple[int, int, str]]:
        """Returns the range and key of each placeholder of a granted key."""

    def resolve(self, name: bytes, text: bytes, values: Mapping[str, bytes]) -> Sequence[tuple[int, int, bytes]]:
        """Returns the ranges to replace, in order, with the text to show for each."""

    def forms(self, key: str, value: bytes) -> Mapping[bytes, bytes]:
        """Returns each way in which the value may be written, with the placeholder to store for it."""
