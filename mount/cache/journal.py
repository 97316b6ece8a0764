"""Journal files: length-prefixed, encrypted records. Each record's position in its file is authenticated."""

import os
from collections.abc import Iterator
from pathlib import Path

from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.durable import make_directory, write_all
from cbfs.errors import IntegrityError
from mount.cache.blocks import file_sealer
from mount.cache.records import RECORD, Record

_SALT_SIZE = 16
_LENGTH_SIZE = 4


def generations(directory: Path) -> list[int]:
    """Lists the journal's generations, oldest first. Each begins with a checkpoint that supersedes the earlier ones."""
    try:
        return sorted(int(name) for name in os.listdir(directory) if name.isdecimal())
    except FileNotFoundError:
        return []


def journal_path(directory: Path, generation: int) -> Path:
    return directory / f"{generation:012d}"


def _sealer(cache_key: SecretKey, salt: bytes) -> Sealer:
    return file_sealer(cache_key, b"journal:" + salt)


class JournalReader:
    def __init__(self, path: Path, cache_key: SecretKey) -> None:
        self.torn = False
        """True if reading stopped at an incomplete or corrupt record."""
        self._path = path
        self._key = cache_key

    def __iter__(self) -> Iterator[Record]:
        with open(self._path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            sealer, index = _sealer(self._key, file.read(_SALT_SIZE)), 0
            while header := file.read(_LENGTH_SIZE):
                try:
                    encoded = sealer.open(file.read(min(size, int.from_bytes(header, "little"))), index.to_bytes(8))
                except IntegrityError:
                    self.torn = True
                    return
                yield RECORD.load(encoded)
                index += 1


class JournalWriter:
    def __init__(self, directory: Path, generation: int, cache_key: SecretKey, first: Record) -> None:
        make_directory(directory)
        salt = os.urandom(_SALT_SIZE)
        self.generation = generation
        self.path = journal_path(directory, generation)
        self.count = 0
        self.size = _SALT_SIZE
        self._sealer = _sealer(cache_key, salt)
        self.descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        try:
            write_all(self.descriptor, salt, 0)
            self.append(first)
        except BaseException:
            self.close()
            self.path.unlink(missing_ok=True)
            raise
        self.checkpoint_size = self.size

    def append(self, record: Record) -> None:
        sealed = self._sealer.seal(RECORD.dump(record), self.count.to_bytes(8))
        try:
            write_all(self.descriptor, len(sealed).to_bytes(_LENGTH_SIZE, "little") + sealed, self.size)
        except OSError:
            os.ftruncate(self.descriptor, self.size)
            raise
        self.size += _LENGTH_SIZE + len(sealed)
        self.count += 1

    def is_changed_externally(self) -> bool:
        status = os.fstat(self.descriptor)
        return status.st_nlink == 0 or status.st_size != self.size

    def close(self) -> None:
        os.close(self.descriptor)
