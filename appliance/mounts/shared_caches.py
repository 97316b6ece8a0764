"""Finding the caches from which a mount or a command may take a volume's committed objects."""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from appliance.mounts import registry
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.processes import is_switched_on
from mount.cache.directory import CacheDirectory


def shared_caches(home: Home, volume: str, own: Path | None = None) -> Callable[[], list[Path]]:
    """Returns a function that lists their directories of objects. The forks' caches are among them, but no job's."""

    @functools.lru_cache(maxsize=1)
    def listed(_version: int) -> list[Path]:
        found = {path for path in (home.caches / volume).glob("*") if not path.name.startswith("job-")}
        with suppress(CbfsError):
            records = (record for record in registry.records(home) if record.volume_name == volume)
            found |= {Path(record.cache_dir) for record in records if not record.attachment}
        return [CacheDirectory(path).objects for path in sorted(found) if path != own]

    def current() -> list[Path]:
        try:
            # Every mount saves its record there as it starts.
            return listed(os.stat(home.mounts).st_mtime_ns)
        except OSError:
            return []

    return current if is_switched_on("CBFS_CACHE_SHARING") else list
