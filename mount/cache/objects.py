"""The disk cache of committed objects. Any of them may be deleted or corrupted safely, since the relays have them all.

The sync worker writes and evicts. The FUSE process only reads, and records a use by touching the file.

A machine's caches of one volume have one key, so they share an object by hard links. Each counts it against its own
bound, and the disk gets the space back when the last one evicts it.
"""

import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.direct_io import write_direct
from cbfs.durable import write_all
from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.lru import LruCache
from cbfs.tree.nodes import Piece
from mount.cache.blocks import file_sealer, read_blocks, seal_blocks

log = logging.getLogger(__name__)

_KINDS = ("data", "metadata")

OtherCaches = Callable[[], Iterable[Path]]
"""Lists the directories of objects in a volume's other caches."""


def _sealer(cache_key: SecretKey, object_id: ObjectId) -> Sealer:
    return file_sealer(cache_key, b"object:" + object_id)


class _Found(NamedTuple):
    data: bytes
    kind: int
    path: str


class OthersObjects:
    """Reads the objects of caches that belong to other processes, and changes nothing in them."""

    def __init__(self, directories: OtherCaches, cache_key: SecretKey) -> None:
        self._directories = directories
        self._key = cache_key

    def _copies(self, object_id: ObjectId) -> Iterator[tuple[int, str]]:
        name = object_id.hex()
        for directory in self._directories():
            for kind, folder in enumerate(_KINDS):
                if os.access(path := f"{directory}/{folder}/{name}", os.F_OK):
                    yield kind, path

    def find(self, piece: Piece) -> _Found | None:
        """Passes over a copy that is damaged, or is evicted meanwhile."""
        for kind, path in self._copies(piece.object_id):
            with suppress(OSError, IntegrityError):
                data = read_blocks(_sealer(self._key, piece.object_id), path, piece.position, piece.length)
                return _Found(data, kind, path)
        return None

    def holds(self, object_id: ObjectId) -> bool:
        return any(self._copies(object_id))

    def read(self, piece: Piece) -> bytes | None:
        return found.data if (found := self.find(piece)) else None

    def keep(self, object_id: ObjectId, plaintext: bytes, is_metadata: bool, is_wanted: bool) -> None:
        """A command has no cache of its own."""


class CachedObjects:
    def __init__(self, directory: Path, cache_key: SecretKey) -> None:
        self._directories = [str(directory / kind) for kind in _KINDS]
        self._key = cache_key
        self._opened = LruCache[ObjectId, tuple[str, Sealer]](32)

    def _find(self, object_id: ObjectId) -> str | None:
        paths = (f"{directory}/{object_id.hex()}" for directory in self._directories)
        return next((path for path in paths if os.access(path, os.F_OK)), None)

    def holds(self, object_id: ObjectId) -> bool:
        return self._find(object_id) is not None

    def read(self, piece: Piece) -> bytes | None:
        opened = self._opened.get(piece.object_id)
        if opened is None:
            if (path := self._find(piece.object_id)) is None:
                return None
            opened = (path, _sealer(self._key, piece.object_id))
            self._opened.put(piece.object_id, opened)
            with suppress(OSError):
                os.utime(path)
        path, sealer = opened
        try:
            return read_blocks(sealer, path, piece.position, piece.length)
        except FileNotFoundError:
            return None
        except (OSError, IntegrityError) as error:
            log.warning("the cached copy of object %s is damaged, and is dropped: %s", piece.object_id, error)
            with suppress(OSError):
                os.unlink(path)
            return None


class BoundedObjects(CachedObjects):
    """Evicts data before metadata, since without metadata not even a name can be looked up offline."""

    def __init__(self, directory: Path, cache_key: SecretKey, budget: int, others: OtherCaches = tuple) -> None:
        super().__init__(directory, cache_key)
        self._others = OthersObjects(others, cache_key)
        self._budget = budget
        self._lock = threading.Lock()
        self._files: list[OrderedDict[str, tuple[int, int]]] = [OrderedDict(), OrderedDict()]
        self._sizes = [0, 0]
        for kind, path in enumerate(self._directories):
            os.makedirs(path, mode=0o700, exist_ok=True)
            for entry in sorted(os.scandir(path), key=lambda entry: entry.stat().st_mtime_ns):
                if entry.name.endswith(".part"):
                    os.unlink(entry.path)
                else:
                    self._add(kind, entry.path, entry.stat())
        self.set_budget(budget)

    def _add(self, kind: int, path: str, status: os.stat_result) -> None:
        self._sizes[kind] += status.st_size - self._files[kind].pop(path, (0, 0))[0]
        self._files[kind][path] = (status.st_size, status.st_mtime_ns)

    def holds(self, object_id: ObjectId) -> bool:
        return super().holds(object_id) or self._others.holds(object_id)

    def read(self, piece: Piece) -> bytes | None:
        data = super().read(piece)
        return self._borrow(piece) if data is None else data

    def _borrow(self, piece: Piece) -> bytes | None:
        """Reads from another cache, and links to its file. One that cannot be linked is read there every time."""
        if (found := self._others.find(piece)) is None:
            return None
        with suppress(OSError):
            self._link(found.kind, found.path)
        return found.data

    def _link(self, kind: int, source: str) -> None:
        if os.stat(source).st_size > self._budget:
            return
        path = f"{self._directories[kind]}/{os.path.basename(source)}"
        os.makedirs(self._directories[kind], mode=0o700, exist_ok=True)
        os.link(source, path)
        with self._lock:
            self._add(kind, path, os.stat(path))
            self._evict(self._budget)

    def keep(self, object_id: ObjectId, plaintext: bytes, is_metadata: bool, is_wanted: bool) -> None:
        # Another mount may have fetched the same object meanwhile.
        if len(plaintext) > self._budget or self._borrow(Piece(object_id, 0, len(plaintext))) is not None:
            return
        sealed = seal_blocks(_sealer(self._key, object_id), plaintext, 0)
        with self._lock:
            self._evict(self._budget - len(sealed))
        path = f"{self._directories[is_metadata]}/{object_id.hex()}"
        part = f"{path}.{threading.get_ident()}.part"
        try:
            os.makedirs(self._directories[is_metadata], mode=0o700, exist_ok=True)
            with open(part, "wb", buffering=0) as file:
                (write_all if is_wanted else write_direct)(file.fileno(), sealed, 0)
            os.replace(part, path)
            with self._lock:
                self._add(is_metadata, path, os.stat(path))
                self._evict(self._budget)
        except OSError as error:
            log.info("an object could not be cached: %s", error.strerror)
            with suppress(OSError):
                os.unlink(part)

    def set_budget(self, budget: int) -> None:
        with self._lock:
            self._budget = budget
            self._evict(budget)

    def make_disk_room(self) -> None:
        """Evicts data objects when the disk is full, to make room for unsent data."""
        with self._lock:
            self._evict(sum(self._sizes) - min(self._sizes[0], max(self._sizes[0] // 2, 64 * 2**20)), data_only=True)

    def _evict(self, target: int, *, data_only: bool = False) -> None:
        while sum(self._sizes) > max(target, 0):
            kind = int(not data_only and (not self._files[0] or self._sizes[1] > self._budget // 2))
            path, (size, mtime_ns) = self._files[kind].popitem(last=False)
            self._sizes[kind] -= size
            with suppress(FileNotFoundError):
                status = os.stat(path)
                if status.st_mtime_ns > mtime_ns:
                    self._add(kind, path, status)
                else:
                    os.unlink(path)
