"""Typed tables in one LMDB database, each under its own key prefix."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import lmdb

from cbfs.codec import Format
from cbfs.durable import make_directory
from cbfs.errors import CapacityError

T = TypeVar("T")

Transaction = lmdb.Transaction

_ADDRESS_SPACE = 2**36
"""Reserved, not used: the file grows with its content."""


class Database:
    """A transaction stays in the thread that began it, and never spans an `await`."""

    def __init__(self, directory: Path) -> None:
        make_directory(directory)
        self._directory = directory
        self._environment = lmdb.open(str(directory), map_size=_ADDRESS_SPACE, mode=0o600, readahead=False)
        # A killed process leaves its reader slots taken, and they would pin old pages for ever.
        self._environment.reader_check()

    def close(self) -> None:
        self._environment.close()

    def reading(self) -> Transaction:
        return self._environment.begin()

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """On disk when the block ends, or undone if it raises."""
        try:
            with self._environment.begin(write=True) as transaction:
                yield transaction
        except (lmdb.MapFullError, lmdb.DiskError) as error:
            raise CapacityError(f"no room is left for {self._directory}: {error}") from None


class Table(Generic[T]):
    def __init__(self, prefix: str, kind: Any) -> None:
        self._prefix = prefix.encode() + b":"
        self._format = Format[T](kind)

    def get(self, transaction: Transaction, key: bytes) -> T | None:
        value = transaction.get(self._prefix + key)
        return None if value is None else self._format.load(bytes(value))

    def put(self, transaction: Transaction, key: bytes, value: T) -> None:
        transaction.put(self._prefix + key, self._format.dump(value))

    def delete(self, transaction: Transaction, key: bytes) -> None:
        transaction.delete(self._prefix + key)

    def keys(self, transaction: Transaction, prefix: bytes = b"", start: bytes = b"") -> Iterator[bytes]:
        """As `scan`, with no value decoded."""
        whole, cursor = self._prefix + prefix, transaction.cursor()
        for key in cursor.iternext(values=False) if cursor.set_range(whole + start) else ():
            if not bytes(key).startswith(whole):
                return
            yield bytes(key)[len(whole) :]

    def clear(self, transaction: Transaction, prefix: bytes, most: float = float("inf")) -> int:
        """Deletes the keys that start with `prefix`, and returns how many."""
        whole, cursor, count = self._prefix + prefix, transaction.cursor(), 0
        while count < most and cursor.set_range(whole) and bytes(cursor.key()).startswith(whole):
            count += cursor.delete()
        return count

    def scan(self, transaction: Transaction, prefix: bytes = b"", start: bytes = b"") -> Iterator[tuple[bytes, T]]:
        """Yields the keys that start with `prefix`, from `prefix + start` on, less the prefix."""
        whole = self._prefix + prefix
        cursor = transaction.cursor()
        if cursor.set_range(whole + start):
            for key, value in cursor:
                if not bytes(key).startswith(whole):
                    return
                yield bytes(key)[len(whole) :], self._format.load(bytes(value))


def ordinal(number: int) -> bytes:
    """A number as a key that sorts in numeric order."""
    return number.to_bytes(8)
