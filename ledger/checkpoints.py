"""Writes and restores the whole state as a stream, for a server that is new or has fallen behind the log."""

import os
from collections.abc import Iterator
from typing import IO

from blake3 import blake3

from cbfs.database import Database, Transaction
from cbfs.errors import IntegrityError
from cbfs.ids import Digest
from ledger import activation
from ledger.position import position

_END = b"\xff" * 4


def _records(state: Transaction) -> Iterator[bytes]:
    for key, value in state.cursor():
        yield len(key).to_bytes(4) + len(value).to_bytes(4) + bytes(key) + bytes(value)


def state_hash(state: Transaction) -> Digest:
    hasher = blake3()
    for record in _records(state):
        hasher.update(record)
    return Digest(hasher.digest())


def write(state: Transaction, file: IO[bytes]) -> None:
    file.writelines(_records(state))
    file.write(_END + state_hash(state))


def restore(database: Database, file: IO[bytes]) -> None:
    """Replaces the state, unless the stream is truncated or damaged, or uses rules that this release lacks."""
    start, end = file.tell(), file.seek(0, os.SEEK_END)
    file.seek(start)
    with database.writing() as state:
        cursor = state.cursor()
        while cursor.first():
            cursor.delete()
        while len(head := file.read(4)) == len(_END) and head != _END:
            key_size, value_size = int.from_bytes(head), int.from_bytes(file.read(4))
            # `read` allocates the size that it is asked for, so a corrupt size must be caught first.
            if not 0 < key_size < 512 or key_size + value_size > end - file.tell():
                break
            state.put(file.read(key_size), file.read(value_size))
        if head != _END or file.read(Digest.SIZE + 1) != state_hash(state):
            raise IntegrityError("the checkpoint is cut short or damaged")
        activation.check_known(position(state).rules)
