"""What the log orders, and the small interface that a log's back end gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from cbfs.auth.envelope import SignedRequest
from cbfs.codec import U64, Format


@dataclass(frozen=True, slots=True)
class WalletTransaction:
    encoded: bytes


@dataclass(frozen=True, slots=True)
class Tick:
    """Records a height and nothing else, so that a restart does not set the height back."""


@dataclass(frozen=True, slots=True)
class Entry:
    height: U64
    time_ms: U64
    payload: WalletTransaction | SignedRequest | Tick


ENTRY = Format[Entry](Entry)


class Log(Protocol):
    """Indices count from 1, with no gaps. Calls block, and are made from one thread at a time."""

    def append(self, index: int, entry: bytes) -> bool:
        """Durably adds the entry, unless `index` is not the next one."""
        ...

    def read_from(self, index: int) -> Iterator[tuple[int, bytes]]: ...

    def trim(self, before: int) -> None:
        """Forgets the entries that a checkpoint has made needless."""
        ...

    def close(self) -> None: ...
