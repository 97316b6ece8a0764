"""A cache directory: its layout, and the lock that gives it to one mount at a time."""

import os
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfs import locks
from cbfs.durable import make_directory
from cbfs.errors import ConflictError, InvalidError
from cbfs.store_version import VERSION_FILE, require_version
from cbfs.text import printable

_OWN_FILES = {VERSION_FILE, "lock", "volume", "fork", "unsent", "ballast", "fingerprints"}
_ALLOWED_NAMES = _OWN_FILES | {"journal", "spool", "objects", "lost+found"}
_VERSION = 1
_SYNCED = struct.Struct("<QQ")
_LOCK_TIMEOUT = 1.0
"""Long enough for a killed mount's worker to notice and exit, and for another command to finish checking the lock."""


class CacheDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.volume_file = path / "volume"
        self.fork_file = path / "fork"
        """A release without forks refuses a cache that has it, and so cannot send a fork's changes to the volume."""
        self.unsent_marker = path / "unsent"
        """Exists while the journal may hold changes, so that a command can check for them without the key."""
        self.reserve = path / "ballast"
        self.fingerprints = path / "fingerprints"
        self.journal = path / "journal"
        self.spool = path / "spool"
        self.objects = path / "objects"

    def is_free(self, timeout: float = 0) -> bool:
        return locks.is_free(self.path / "lock", timeout)

    def has_unsent(self) -> bool:
        return self.unsent_marker.exists()

    def note_synced(self, generation: int, count: int) -> None:
        """Records the synced position outside the journal, so that a truncated journal can be told from a crash."""
        with suppress(OSError), open(self.unsent_marker, "r+b", buffering=0) as marker:
            marker.write(_SYNCED.pack(generation, count))

    def synced(self) -> tuple[int, int]:
        try:
            generation, count = _SYNCED.unpack(self.unsent_marker.read_bytes())
        except (FileNotFoundError, struct.error):
            return 0, 0
        return generation, count

    def spool_bytes(self) -> int:
        try:
            return sum(entry.stat().st_size for entry in os.scandir(self.spool))
        except FileNotFoundError:
            return 0

    @contextmanager
    def locked(self) -> Iterator[int]:
        """Yields the lock's descriptor, for a child process to share."""
        make_directory(self.path)
        require_version(self.path, _VERSION)
        names = os.listdir(self.path)
        if unknown := [name for name in names if name not in _ALLOWED_NAMES and not name.startswith(".draft-")]:
            raise InvalidError(
                f"{printable(self.path)} is not a cache: it holds {printable(unknown[0])}; name an empty directory"
            )
        descriptor = locks.acquire(self.path / "lock", _LOCK_TIMEOUT)
        if descriptor is None:
            raise ConflictError(f"the cache {printable(self.path)} is in use by another mount or command")
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def remove_temporary_files(self) -> None:
        """Deletes the temporary files that a crash during `replace_file` leaves behind."""
        for path in self.path.glob(".draft-*"):
            path.unlink(missing_ok=True)

    def clear(self, *, keep_objects: bool = False) -> None:
        for directory in (self.journal, self.spool, *[self.objects] * (not keep_objects)):
            shutil.rmtree(directory, ignore_errors=True)
