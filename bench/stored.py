"""Counting the bytes that an action adds to the stores of a running cluster."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import lmdb

Contents = dict[tuple[Path, bytes], bytes]


def _rows(directory: Path) -> Iterator[tuple[bytes, bytes]]:
    with lmdb.open(str(directory), readonly=True) as environment, environment.begin() as transaction:
        yield from transaction.cursor()


def contents(directories: list[Path]) -> Contents:
    """Each row of each database, and each other file's size. A database's own size moves only in whole pages."""
    found: Contents = {}
    for path in (path for directory in directories for path in directory.rglob("*")):
        if path.name == "data.mdb":
            found |= {(path, key): value for key, value in _rows(path.parent)}
        elif path.is_file():
            with suppress(FileNotFoundError):
                found[path, b""] = b"%d" % path.stat().st_size
    return found


def bytes_written(before: Contents, after: Contents) -> int:
    """The whole size of each row or file that is new or has changed. What was deleted is not taken off."""
    changed = ((key, value) for (path, key), value in after.items() if before.get((path, key)) != value)
    return sum(len(key) + len(value) if key else int(value) for key, value in changed)
