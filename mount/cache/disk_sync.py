"""One flush of the cache to stable storage.

When writeback fails, Linux reports it once and marks the pages clean, so a second `fsync` succeeds without them. A file
that was part of a failed sync is therefore suspect until it has been rewritten. Its pages may also have been evicted
since, which the blocks' authentication tags reveal.
"""

import errno
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cbfs.durable import replace_file, sync_directory, write_all
from cbfs.errors import IntegrityError
from mount.cache.blocks import SLOT_SIZE
from mount.cache.reserve import is_disk_full
from mount.cache.spool import SuspectSegment


@dataclass(slots=True)
class DiskSync:
    """One sync's work. `run` blocks, touches nothing that the mount's thread changes, and closes the descriptors."""

    generation: int
    count: int
    journal: int
    segments: dict[int, int]
    """Each unsynced segment's descriptor."""
    suspects: list[SuspectSegment]
    suspect_marker: Path | None
    directories: list[Path]
    rewritten: set[int] = field(default_factory=set)

    def run(self) -> None:
        try:
            for suspect in self.suspects:
                _rewrite(suspect)
                self.rewritten.add(suspect.segment)
            for descriptor in (*self.segments.values(), self.journal):
                os.fdatasync(descriptor)
            if self.suspect_marker:
                _write_again(self.suspect_marker, b"", self.suspect_marker.parent)
            for directory in self.directories:
                sync_directory(directory)
        finally:
            for descriptor in (*self.segments.values(), self.journal):
                with suppress(OSError):
                    os.close(descriptor)


def _rewrite(suspect: SuspectSegment) -> None:
    try:
        sealed = suspect.path.read_bytes()
        for block in suspect.needed_blocks:
            suspect.sealer.open(sealed[block * SLOT_SIZE : (block + 1) * SLOT_SIZE], block.to_bytes(8))
    except (FileNotFoundError, IntegrityError):
        raise OSError(errno.EIO, f"{os.strerror(errno.EIO)}: unsent data never reached the disk") from None
    _write_again(suspect.path, sealed, suspect.path.parent.parent)


def _write_again(path: Path, content: bytes, scratch: Path) -> None:
    """Rewrites a file as a new copy, whose blocks and directory entry depend on nothing the failed sync touched."""
    try:
        replace_file(path, content, scratch=scratch)
    except OSError as error:
        if not is_disk_full(error):
            raise
        with open(path, "r+b", buffering=0) as file:
            write_all(file.fileno(), content, 0)
            os.fsync(file)
        sync_directory(path.parent)
