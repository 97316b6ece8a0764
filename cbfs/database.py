"""Typed tables in one LMDB database, each under its own key prefix."""

import errno
import os
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

import lmdb

from cbfs.codec import Format, Older
from cbfs.durable import make_directory, opened
from cbfs.errors import CapacityError, CbfsError, DecodeError, IntegrityError, InvalidError, NewerVersionError
from cbfs.store_version import require_version

T = TypeVar("T")

Transaction = lmdb.Transaction

_ADDRESS_SPACE = 2**36
"""The initial map size. It only reserves addresses: the file grows with its content, and the map when half full."""

MAX_KEY_SIZE = 511
"""LMDB's limit depends on its build, and the servers of one ledger must all refuse the same keys."""

# The size of LMDB's lock file with its default of 126 readers.
_LOCK_FILE_SIZE = 8192
_NEARLY_FULL_BYTES = 1 << 20
_CORRUPTION_ERRORS = (lmdb.CorruptedError, lmdb.InvalidError, lmdb.PageNotFoundError, lmdb.VersionMismatchError)


class Database:
    """An LMDB environment. A transaction must stay in the thread that began it, and never span an `await`.

    `version` is the version of the whole store. Raise it whenever the version of one of its tables rises.
    """

    def __init__(self, directory: Path, version: int = 1) -> None:
        self._directory = directory
        self._count_lock = threading.Lock()
        self._transactions = 0
        is_new = not os.path.exists(data := directory / "data.mdb")
        try:
            make_directory(directory)
            require_version(directory, version)
            _allocate_lock_file(directory / "lock.mdb")
            self._environment = lmdb.open(str(directory), map_size=_ADDRESS_SPACE, mode=0o600, readahead=False)
        except (lmdb.Error, OSError) as error:
            translated = self._translate_error(error)
            if is_new and isinstance(translated, CapacityError):
                # A partly written header would be reported as corruption on every later open.
                data.unlink(missing_ok=True)
            raise translated from None
        # A killed process leaves its reader slots taken, and they would pin old pages for ever.
        self._environment.reader_check()
        self._page_size = self._environment.stat()["psize"]

    def close(self) -> None:
        self._environment.close()

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction(write=False)

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Opens a write transaction, which is on disk when the block ends, or is rolled back if the block raises."""
        try:
            with self._transaction(write=True) as transaction:
                yield transaction
        except lmdb.Error as error:
            raise self._translate_error(error) from None

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[Transaction]:
        """LMDB can resize its map only while this process has no transaction, so the map is grown well in advance."""
        with self._count_lock:
            if not self._transactions:
                self._grow_map()
            self._transactions += 1
        try:
            with self._environment.begin(write=write) as transaction:
                yield transaction
        finally:
            with self._count_lock:
                self._transactions -= 1

    def _grow_map(self) -> None:
        info = self._environment.info()
        used = (info["last_pgno"] + 1) * self._page_size
        if 2 * used > info["map_size"]:
            self._environment.set_mapsize(4 * used)

    def _translate_error(self, error: Exception) -> CbfsError:
        if isinstance(error, _CORRUPTION_ERRORS):
            return IntegrityError(f"the database in {self._directory} is damaged ({error}); restore it from a backup")
        # LMDB reports a short write as an I/O error.
        is_short_write = _has_errno(error, errno.EIO) and shutil.disk_usage(self._directory).free < _NEARLY_FULL_BYTES
        if is_short_write or isinstance(error, lmdb.MapFullError) or _has_errno(error, errno.ENOSPC, errno.EDQUOT):
            return CapacityError(f"no room is left for {self._directory}: {error}")
        return CbfsError(f"cannot use the database in {self._directory}: {error}")


def _has_errno(error: Exception, *numbers: int) -> bool:
    """Checks the error's text for these errnos, because older releases of py-lmdb do not expose the number."""
    return any(os.strerror(number) in str(error) for number in numbers)


def _allocate_lock_file(path: Path) -> None:
    """Preallocates the lock file. LMDB would map a sparse one, and writing to that on a full disk raises SIGBUS."""
    # A lock file that is in use must not be opened: closing any descriptor of it drops this process's locks.
    if not path.exists() or path.stat().st_size < _LOCK_FILE_SIZE:
        with opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
            os.posix_fallocate(descriptor, 0, _LOCK_FILE_SIZE)


class Table(Generic[T]):
    """A typed table. A row of an older `Format` version is upgraded on each read, and is rewritten only by `put`."""

    def __init__(self, prefix: str, kind: Any, version: int = 1, older: Mapping[int, Older] | None = None) -> None:
        self._name = prefix
        self._prefix = prefix.encode() + b":"
        self._format = Format[T](kind, version, older)

    def _load(self, value: bytes) -> T:
        try:
            return self._format.load(value)
        except NewerVersionError:
            # A newer release would have raised the version of the store, which would then not have opened.
            raise DecodeError(f"a row of the table {self._name} is damaged: it claims version {value[0]}") from None

    def get(self, transaction: Transaction, key: bytes) -> T | None:
        value = transaction.get(self._prefix + key)
        return None if value is None else self._load(bytes(value))

    def put(self, transaction: Transaction, key: bytes, value: T) -> None:
        whole = self._prefix + key
        if len(whole) > MAX_KEY_SIZE:
            raise InvalidError(f"a name is too long to store, by {len(whole) - MAX_KEY_SIZE} bytes; shorten it")
        transaction.put(whole, self._format.dump(value))

    def delete(self, transaction: Transaction, key: bytes) -> None:
        transaction.delete(self._prefix + key)

    def keys(self, transaction: Transaction, prefix: bytes = b"", start: bytes = b"") -> Iterator[bytes]:
        """Yields the same keys as `scan`, without decoding the values."""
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
        """Yields the rows whose keys start with `prefix`, from `prefix + start` on, with the prefix stripped."""
        whole = self._prefix + prefix
        cursor = transaction.cursor()
        if cursor.set_range(whole + start):
            for key, value in cursor:
                if not bytes(key).startswith(whole):
                    return
                yield bytes(key)[len(whole) :], self._load(bytes(value))


def ordinal(number: int) -> bytes:
    """A number as a key that sorts in numeric order."""
    return number.to_bytes(8)
