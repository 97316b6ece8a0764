"""A record of each cache that a mount is using, or has left unsent changes in."""

import dataclasses
import os
from collections.abc import Sequence
from hashlib import blake2b
from pathlib import Path
from typing import Any

from cbfs import locks
from cbfs.chain.names import head_name, split_head_name
from cbfs.home.layout import Home, read_document, write_document
from cbfs.immutable import immutable
from cbfs.local.daemon import Daemon
from cbfs.text import printable
from mount.cache.directory import CacheDirectory
from mount.settings import DEFAULT_CACHE_SIZE, DEFAULT_SYNC_INTERVAL, CacheSettings, MountSettings

_ABORT_TIMEOUT = 5


@immutable
class MountRecord:
    home: Home
    path: str
    volume: str
    """`VOLUME` or `VOLUME@FORK`."""
    cache_dir: str
    cache_size: int = DEFAULT_CACHE_SIZE
    sync_interval: float = DEFAULT_SYNC_INTERVAL
    read_only: bool = False
    at_commit: int | None = None
    prefix: str = ""
    allow_other: bool = False
    secrets: Sequence[str] = ()
    resolve: Sequence[str] = ()
    attachment: str = ""
    """`JOB:INDEX`, for a mount under a runner's token. What it leaves unsent is sent under the owner's."""
    write_only: bool = False

    @property
    def volume_name(self) -> str:
        return split_head_name(self.volume)[0]

    @property
    def fork(self) -> str:
        return split_head_name(self.volume)[1]

    @property
    def name(self) -> str:
        """One cache has one record, one socket and one log."""
        return f"mount-{blake2b(os.fsencode(self._portable_cache_dir), digest_size=8).hexdigest()}"

    @property
    def _portable_cache_dir(self) -> str:
        """Relative when it is in the home, so that a home that is moved or copied uses its own caches."""
        path = Path(self.cache_dir)
        return str(path.relative_to(self.home.path) if path.is_relative_to(self.home.path) else path)

    @property
    def cache(self) -> CacheDirectory:
        return CacheDirectory(Path(self.cache_dir))

    def settings(self) -> MountSettings:
        cache = CacheSettings(self.volume, Path(self.cache_dir), self.cache_size, self.sync_interval, self.read_only)
        return MountSettings(
            Path(self.path),
            cache,
            self.home.socket(self.name),
            self.home.lock(self.name),
            self.at_commit,
            self.prefix,
            self.allow_other,
            tuple(self.resolve),
        )

    def document(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}

    def public_document(self) -> dict[str, Any]:
        """For the disk and for command lines, where no name of a file or a key may appear."""
        return self.document() | {"prefix": "", "secrets": (), "resolve": ()}

    def save(self) -> None:
        write_document(
            self.home.mounts / f"{self.name}.json", self.public_document() | {"cache_dir": self._portable_cache_dir}
        )

    def forget_if_unused(self) -> None:
        """A dead mount that is still attached keeps its record, by which `cbfs down` finds it."""
        from mount.kernel.mountpoint import is_attached

        others = (record for record in records(self.home) if record.path == self.path and record.is_live())
        if not self.is_live() and not self.cache.has_unsent() and (not is_attached(Path(self.path)) or any(others)):
            (self.home.mounts / f"{self.name}.json").unlink(missing_ok=True)

    def is_live(self, wait_for_end: float = 0) -> bool:
        """Its lock is not in the cache, which a user may delete under a running mount."""
        lock = self.home.lock(self.name)
        if locks.is_free(lock, wait_for_end):
            return False
        if not locks.holder_was_killed(lock):
            return True
        # A thread is stuck in a cache invalidation, which waits for a FUSE request that nobody is left to answer.
        from mount.kernel.mountpoint import abort

        abort(Path(self.path))
        return not locks.is_free(lock, _ABORT_TIMEOUT)

    @property
    def daemon(self) -> Daemon:
        return Daemon(f"the mount at {printable(self.path)}", self.home.socket(self.name))


def records(home: Home) -> list[MountRecord]:
    found = []
    for document in filter(None, map(read_document, home.mounts.glob("mount-*.json"))):
        document["cache_dir"] = str(home.path / document["cache_dir"])
        found.append(MountRecord(home, **document))
    return sorted(found, key=lambda record: record.path)


def holding(home: Home, path: Path) -> MountRecord | None:
    """The mount that `path` is, or is inside. A running one comes before a dead one at the same place."""
    found = [record for record in records(home) if path.is_relative_to(record.path)]
    return max(found, key=lambda record: (len(record.path), record.is_live()), default=None)


def cache_path(home: Home, head: str, slot: str) -> Path:
    """A volume's caches lie side by side. A fork's have `@FORK` at the end of their names."""
    volume, fork = split_head_name(head)
    return home.caches / volume / (f"{slot}@{fork}" if fork else slot)


def unsent_caches(home: Home) -> list[tuple[str, str | None, CacheDirectory]]:
    """The volume, mount point and cache of each dead mount with changes left. Staged puts have no mount point."""
    dead = [(record.volume, record.path, record.cache) for record in records(home) if not record.is_live()]
    staged = [
        (head_name(path.parent.name, path.name.partition("@")[2]), None, CacheDirectory(path))
        for path in sorted(home.caches.glob("*/staged*"))
    ]
    return [found for found in (*dead, *staged) if found[2].has_unsent()]


def staging(home: Home, volume: str) -> CacheSettings:
    """Where `put --no-commit` keeps things. It is bounded by the disk and the volume's quota alone."""
    return CacheSettings(volume, cache_path(home, volume, "staged"), size=2**62)
