"""Shards on disk, one file each under `shards/<volume>/<object>.<index>`.

A shard is written in `incoming/`, synced, and only then renamed into place, so a crash leaves it whole or
absent. Calls block, and may come from several threads.
"""

import errno
import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfs.direct_io import write_direct
from cbfs.durable import make_directory, replace_file, sync_directory
from cbfs.errors import CapacityError
from cbfs.ids import ObjectId, VolumeId
from cbfs.text import size_text

_VOLUME_NAME = re.compile("[0-9a-f]{64}")
_SHARD_NAME = re.compile(r"([0-9a-f]{64})\.(0|[1-9][0-9]?)")


class ShardStore:
    def __init__(self, data_directory: Path, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self.count = 0
        self.deletions = 0
        self._root = data_directory / "shards"
        self._incoming = data_directory / "incoming"
        self._counting = threading.Lock()
        self._writers = threading.Condition()
        self._being_written: set[Path] = set()
        self._synced_volumes: set[VolumeId] = set()
        shutil.rmtree(self._incoming, ignore_errors=True)
        make_directory(self._root)
        self.recount()

    def _path(self, volume_id: VolumeId, object_id: ObjectId, index: int) -> Path:
        return self._root.joinpath(volume_id.hex(), f"{object_id.hex()}.{index}")

    def recount(self) -> None:
        """Recomputes usage from the directory, which an operator or a failing disk may have changed."""
        used = count = 0
        for directory, _, names in os.walk(self._root):
            for name in names:
                used += _size(Path(directory, name)) or 0
                count += 1
        with self._counting:
            self.used_bytes, self.count = used, count

    def room(self) -> int:
        """Returns the capacity, or less if other files have filled the disk."""
        with suppress(OSError):
            return min(self.capacity_bytes, self.used_bytes + shutil.disk_usage(self._root.parent).free)
        return self.capacity_bytes

    def get(self, volume_id: VolumeId, object_id: ObjectId, index: int) -> bytes | None:
        try:
            return self._path(volume_id, object_id, index).read_bytes()
        except FileNotFoundError:
            return None

    def size(self, volume_id: VolumeId, object_id: ObjectId, index: int) -> int | None:
        return _size(self._path(volume_id, object_id, index))

    def modified_ns(self, volume_id: VolumeId, object_id: ObjectId, index: int) -> int | None:
        try:
            return self._path(volume_id, object_id, index).stat().st_ctime_ns
        except FileNotFoundError:
            return None

    def volumes(self) -> set[VolumeId]:
        return {VolumeId.parse(name) for name in _names(self._root) if _VOLUME_NAME.fullmatch(name)}

    def listing(self, volume_id: VolumeId) -> dict[ObjectId, list[int]]:
        """Returns the shard indices of each object. Files with other names are ignored."""
        found: dict[ObjectId, list[int]] = {}
        for match in filter(None, map(_SHARD_NAME.fullmatch, _names(self._root / volume_id.hex()))):
            found.setdefault(ObjectId.parse(match[1]), []).append(int(match[2]))
        return found

    def sizes(self, volume_id: VolumeId) -> dict[ObjectId, list[int]]:
        return {
            object_id: [self.size(volume_id, object_id, index) or 0 for index in indices]
            for object_id, indices in self.listing(volume_id).items()
        }

    def has_volume(self, volume_id: VolumeId) -> bool:
        return os.path.isdir(self._root / volume_id.hex())

    def remove_if_empty(self, volume_id: VolumeId) -> None:
        with suppress(OSError):
            (self._root / volume_id.hex()).rmdir()
            self._synced_volumes.discard(volume_id)

    def put(self, volume_id: VolumeId, object_id: ObjectId, index: int, shard: bytes) -> None:
        """Writes the shard, even if the file exists, and returns once it would survive a power cut."""
        path = self._path(volume_id, object_id, index)
        with self._locked(path):
            old_size = _size(path)
            growth, added = len(shard) - (old_size or 0), old_size is None
            self._account(growth, added)
            try:
                self._make_directory(volume_id)
                make_directory(self._incoming)
                replace_file(path, shard, scratch=self._incoming, write=write_direct)
            except OSError as error:
                if added:
                    # If only the directory sync failed, peers would count on a shard that a power cut could lose.
                    with suppress(OSError):
                        path.unlink()
                self._account(-growth, -added, checked=False)
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise CapacityError("its disk is full") from None
                raise

    def _make_directory(self, volume_id: VolumeId) -> None:
        """Also syncs an existing directory once: another thread, or a killed process, may have made it unsynced."""
        if not self.has_volume(volume_id):
            self._synced_volumes.discard(volume_id)
            make_directory(self._root / volume_id.hex())
        elif volume_id not in self._synced_volumes:
            sync_directory(self._root)
        self._synced_volumes.add(volume_id)

    @contextmanager
    def _locked(self, path: Path) -> Iterator[None]:
        """Locks one shard's path, so that a failed write cannot undo a concurrent write that was acknowledged."""
        with self._writers:
            self._writers.wait_for(lambda: path not in self._being_written)
            self._being_written.add(path)
        try:
            yield
        finally:
            with self._writers:
                self._being_written.remove(path)
                self._writers.notify_all()

    def delete(self, volume_id: VolumeId, object_id: ObjectId, index: int) -> None:
        path = self._path(volume_id, object_id, index)
        if (size := _size(path)) is not None:
            path.unlink(missing_ok=True)
            self._account(-size, -1)
            self.deletions += 1

    def _account(self, size: int, count: int, *, checked: bool = True) -> None:
        with self._counting:
            if checked and size > 0 and self.used_bytes + size > self.capacity_bytes:
                raise CapacityError(f"it has reached its capacity of {size_text(self.capacity_bytes)}")
            self.used_bytes = max(0, self.used_bytes + size)
            self.count = max(0, self.count + count)


def _names(directory: Path) -> list[str]:
    try:
        return os.listdir(directory)
    except (FileNotFoundError, NotADirectoryError):
        return []


def _size(path: Path) -> int | None:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return None
