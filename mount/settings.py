"""The settings of a mount and its cache."""

from pathlib import Path

from cbfs.immutable import immutable

DEFAULT_CACHE_SIZE = 10 * 2**30
DEFAULT_SYNC_INTERVAL = 5.0


@immutable
class CacheSettings:
    volume: str
    """`VOLUME` or `VOLUME@FORK`."""
    directory: Path
    size: int = DEFAULT_CACHE_SIZE
    sync_interval: float = DEFAULT_SYNC_INTERVAL
    read_only: bool = False
    outage_timeout: float = 15.0
    """How long sync may fail before a commit gives up, or a writer that is waiting for room gets ENOSPC."""

    @property
    def spool_limit(self) -> int:
        """Unsent data may take three quarters of the cache. The rest keeps reads working."""
        return self.size * 3 // 4


@immutable
class Holder:
    """The process whose exit ends a job's mount. `commits` says whether the mount then commits its changes."""

    pid: int
    commits: bool


@immutable
class MountSettings:
    """`at_commit` pins a read-only mount to one commit. `prefix` is the directory shown as the root."""

    path: Path
    cache: CacheSettings
    control_socket: Path
    lock_file: Path
    at_commit: int | None = None
    prefix: str = ""
    allow_other: bool = False
    resolve: tuple[str, ...] = ()
    """Globs of files to resolve, beside the default ones."""
    holder: Holder | None = None
