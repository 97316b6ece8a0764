"""The entries of the log, and the interface that each back end of the log implements."""

from collections.abc import Iterator
from typing import Protocol

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.beacon import Beacon
from cbfs.codec import U32, U64, Format, Older
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint


@immutable
class WalletTransaction:
    encoded: bytes


@immutable
class Tick:
    """Fires the timers that are due, and records the height so that a restart does not set it back."""


@immutable
class TransactionBatch:
    """Transactions that are applied together or not at all."""

    encoded: tuple[bytes, ...]


@immutable
class Announcement:
    """Records the address at which a ledger server listens."""

    endpoint: Endpoint


@immutable
class Activation:
    """The entries after this one follow this version of the rules."""

    version: U32


Payload = WalletTransaction | SignedRequest | Tick | TransactionBatch | Announcement | Activation


@immutable
class Entry:
    height: U64
    time_ms: U64
    payload: Payload
    beacon: Beacon | None = None


@immutable
class _EntryWithoutBeacon:
    height: U64
    time_ms: U64
    payload: Payload


ENTRY = Format[Entry](
    Entry, 2, {1: Older(_EntryWithoutBeacon, lambda old: Entry(old.height, old.time_ms, old.payload))}
)


class Log(Protocol):
    """Indices count from 1, with no gaps. Calls block, and are made from one thread at a time."""

    def length(self) -> int:
        """Returns the last index, which trimming does not change."""

    def append(self, index: int, entry: bytes) -> bool:
        """Durably adds the entry, unless `index` is not the next one."""

    def read_from(self, index: int) -> Iterator[tuple[int, bytes]]: ...

    def trim(self, before: int) -> None:
        """Deletes the entries below index `before`, which the state already includes."""

    def close(self) -> None: ...
