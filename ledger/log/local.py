"""The log of a ledger with one server."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from cbfs.codec import U64
from cbfs.database import Database, Table, ordinal

_ENTRIES = Table[bytes]("entry", bytes)
_LENGTH = Table[int]("length", U64)


class LocalLog:
    def __init__(self, directory: Path) -> None:
        self._database = Database(directory)

    def length(self) -> int:
        with self._database.reading() as transaction:
            return _LENGTH.get(transaction, b"") or 0

    def begin_at(self, length: int) -> None:
        with self._database.writing() as transaction:
            _LENGTH.put(transaction, b"", length)

    def append(self, index: int, entry: bytes) -> bool:
        with self._database.writing() as transaction:
            if index != (_LENGTH.get(transaction, b"") or 0) + 1:
                return False
            _ENTRIES.put(transaction, ordinal(index), entry)
            _LENGTH.put(transaction, b"", index)
        return True

    def read_from(self, index: int) -> Iterator[tuple[int, bytes]]:
        """Reads one entry at a time, so that a long log is never all in memory."""
        while True:
            with self._database.reading() as transaction:
                found = next(_ENTRIES.scan(transaction, start=ordinal(index)), None)
            if found is None:
                return
            index = int.from_bytes(found[0])
            yield index, found[1]
            index += 1

    def trim(self, before: int) -> None:
        with self._database.writing() as transaction:
            for key in list(takewhile(lambda key: key < ordinal(before), _ENTRIES.keys(transaction))):
                _ENTRIES.delete(transaction, key)

    def close(self) -> None:
        self._database.close()
