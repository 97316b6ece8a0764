"""The fsspec filesystem `cbfs://VOLUME/PATH`, through which pandas, pyarrow and others read and write volumes.

Each operation starts from the latest commit. One that writes makes one commit in each volume, or none if it fails.
"""

import errno
import os
import posixpath
import stat
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from functools import wraps
from glob import has_magic
from typing import IO, Any

try:
    from fsspec import AbstractFileSystem
    from fsspec.transaction import Transaction
except ImportError:
    raise ImportError("cbfs:// URLs need the fsspec extra: pip install 'cbfs[fsspec]'") from None

from cbfs.api.blocking import BlockingClient, BlockingVolume
from cbfs.api.connect import HomePath, connect
from cbfs.builtin_errors import with_builtin_base
from cbfs.chain.records import VolumeStatus
from cbfs.errors import CbfsError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.home.layout import Home
from cbfs.ids import VolumeId
from cbfs.manifest.paths import split_path
from cbfs.volume.volume import Entry

Info = dict[str, Any]

_MAX_WAIT_FOR_TURN = 60.0
_commit_turns: dict[tuple[int, VolumeId], threading.Lock] = {}
"""By process and volume. fsspec gives each thread a filesystem of its own, and racing commits waste their work."""


class _Operation(threading.local):
    """The call that this thread is in, however deeply fsspec's methods nest."""

    volumes: dict[str, BlockingVolume] | None = None
    writes = False
    copied: list[tuple[str, str]] | None = None
    """The sources and targets of the move that is in progress."""


class _Connection:
    """Reads have volume objects of their own, so that they neither wait for a write nor see half of one."""

    def __init__(self, home: Home) -> None:
        self.client: BlockingClient = connect(home.path)
        self.operation = _Operation()
        self.write_lock = threading.RLock()
        self.in_transaction: dict[str, BlockingVolume] = {}
        self.is_half_changed = False
        """An operation in the transaction failed after it had changed something."""
        self._opened: dict[tuple[str, bool], BlockingVolume] = {}

    def edit_count(self) -> int:
        return sum(volume.edit_count for volume in list(self._opened.values()))

    def latest(self, name: str, writes: bool) -> BlockingVolume:
        if volume := self._opened.get((name, writes)):
            # The volume may have been deleted, or made again under the same name.
            with suppress(NotFoundError, IntegrityError):
                volume.refresh()
                return volume
        volume = self._opened[name, writes] = self.client.open(name, read_only=not writes)
        return volume


def _commit(volume: BlockingVolume) -> None:
    turn = _commit_turns.setdefault((os.getpid(), volume.info.volume_id), threading.Lock())
    has_turn = turn.acquire(timeout=_MAX_WAIT_FOR_TURN)
    try:
        volume.commit()
    finally:
        if has_turn:
            turn.release()


def _end(volumes: dict[str, BlockingVolume], commit: bool) -> None:
    try:
        for volume in volumes.values():
            if commit and volume.has_changes:
                _commit(volume)
    finally:
        while volumes:
            if (volume := volumes.popitem()[1]).has_changes:
                volume.discard()


class _Transaction(Transaction):  # type: ignore[misc]
    def __init__(self, fs: "CbfsFileSystem") -> None:
        super().__init__(fs)
        self.pid = os.getpid()

    def start(self) -> None:
        if self.fs._intrans:
            raise with_builtin_base(InvalidError("this filesystem is in a transaction already, and they do not nest"))
        self.pid = os.getpid()
        super().start()

    def complete(self, commit: bool = True) -> None:
        """Files that are still open are closed, and share the transaction's fate."""
        filesystem, connection, is_whole = self.fs, self.fs.connection, False
        try:
            for file in self.files if commit else ():
                file.close()
            if commit and connection.is_half_changed:
                raise with_builtin_base(CbfsError("an operation failed partway, so the transaction committed nothing"))
            is_whole = commit
        finally:
            while self.files:
                (file := self.files.pop()).raw_file.discard()
                file.close()
            with connection.write_lock:
                filesystem._intrans, filesystem._transaction, connection.is_half_changed = False, None, False
                _end(connection.in_transaction, is_whole)


def _operation(method: Callable[..., Any], *, writes: bool = False) -> Callable[..., Any]:
    @wraps(method)
    def call(self: "CbfsFileSystem", /, *args: Any, **kwargs: Any) -> Any:
        with self._operating(writes):
            return method(self, *args, **kwargs)

    return call


def _writing(method: Callable[..., Any]) -> Callable[..., Any]:
    return _operation(method, writes=True)


def _info(volume: BlockingVolume, directory: str, entry: Entry, *, is_listed: bool = False) -> Info:
    """A symlink is described by its target. In a listing a directory's is not, or a walk could go round for ever."""
    kinds, name = {stat.S_IFDIR: "directory", stat.S_IFREG: "file"}, entry.name
    if is_link := stat.S_ISLNK(entry.mode):
        with suppress(FileNotFoundError):
            target = volume.stat(entry.path, follow_symlinks=True)
            entry = entry if is_listed and target.is_directory else target
    return {
        "name": posixpath.join(volume.name, directory, name).rstrip("/"),
        "type": kinds.get(stat.S_IFMT(entry.mode), "other"),
        "size": entry.size,
        "mtime": entry.mtime_ns / 1e9,
        "mode": entry.mode,
        "islink": is_link,
        "ino": entry.inode,
    }


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


class CbfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`home` is a `CBFS_HOME`. The connection is made on first use, and again in a process that was forked."""

    protocol = "cbfs"
    transaction_type = _Transaction

    def __init__(self, home: HomePath = None, **options: Any) -> None:
        super().__init__(**options)
        self._home = home
        self._connections: dict[tuple[int, str | None], _Connection] = {}

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped if isinstance(stripped, list) else stripped.lstrip("/")

    @property
    def connection(self) -> _Connection:
        # fsspec caches instances, so one can outlive a change of the variable.
        key = os.getpid(), None if self._home else os.environ.get("CBFS_HOME")
        return self._connections.get(key) or self._connections.setdefault(key, _Connection(Home(self._home)))

    @contextmanager
    def _operating(self, writes: bool) -> Iterator[None]:
        if writes and self._intrans and self.transaction.pid != os.getpid():
            raise with_builtin_base(InvalidError("a forked process cannot write in its parent's transaction"))
        connection = self.connection
        operation = connection.operation
        outer = operation.volumes, operation.writes
        if operation.volumes is not None and (operation.writes or not writes):
            yield
            return
        with connection.write_lock if writes or self._intrans else nullcontext():
            is_deferred, has_succeeded, edit_count = self._intrans, False, connection.edit_count()
            volumes = connection.in_transaction if is_deferred else {}
            operation.volumes, operation.writes = volumes, writes or is_deferred
            try:
                yield
                has_succeeded = True
            finally:
                operation.volumes, operation.writes = outer
                if not is_deferred:
                    _end(volumes, has_succeeded)
                elif not has_succeeded and connection.edit_count() != edit_count:
                    connection.is_half_changed = True

    def _locate(self, path: str) -> tuple[BlockingVolume, str]:
        """The volume as this operation has it, and the path inside."""
        name, _, inside = self._strip_protocol(path).partition("/")
        if not name:
            raise with_builtin_base(InvalidError("a path starts with a volume's name, as in cbfs://workspace/file"))
        operation = self.connection.operation
        assert operation.volumes is not None
        if name not in operation.volumes:
            operation.volumes[name] = self.connection.latest(name, operation.writes)
        return operation.volumes[name], os.fsdecode(b"/".join(split_path(inside)))

    @_operation
    def info(self, path: str, **_: Any) -> Info:
        if not self._strip_protocol(path):
            return {"name": "", "type": "directory", "size": 0}
        volume, inside = self._locate(path)
        directory, name = posixpath.split(inside)
        return _info(volume, directory, volume.stat(f"{volume.stat(directory, follow_symlinks=True).path}/{name}"))

    @_operation
    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Info] | list[str]:
        if (own := self.info(path))["type"] != "directory":
            found = [own]
        elif own["name"]:
            volume, inside = self._locate(path)
            entries = volume.list(volume.stat(inside, follow_symlinks=True).path)
            found = [_info(volume, inside, entry, is_listed=True) for entry in entries]
        else:
            live = (each for each in self.connection.client.volumes() if each.status < VolumeStatus.DELETED)
            found = [{"name": each.volume_name, "type": "directory", "size": 0} for each in live]
        return found if detail else [info["name"] for info in found]

    # fsspec's own versions of these four take any failure, even an outage, to mean that nothing is there.

    def _type(self, path: str) -> str | None:
        with suppress(FileNotFoundError):
            return str(self.info(path)["type"])
        return None

    def exists(self, path: str, **_: Any) -> bool:
        return self._type(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def walk(
        self, path: str, maxdepth: int | None = None, topdown: bool = True, on_error: Any = None, **options: Any
    ) -> Any:
        return super().walk(path, maxdepth, topdown, on_error or _raise_unless_missing, **options)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        with self._open(path, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            first, last, _step = slice(start, end).indices(size)
            file.seek(first)
            return file.read(max(0, last - first))

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **_: Any) -> IO[bytes]:
        if not (autocommit or self._intrans):
            raise with_builtin_base(InvalidError("to put off a commit, write inside `with fs.transaction:`"))
        with self._operating(mode != "rb"):
            volume, inside = self._locate(path)
            file: Any = volume.open(volume.stat(inside, follow_symlinks=True).path if mode == "rb" else inside, mode)

        @contextmanager
        def saving() -> Iterator[None]:
            with self._operating(True):
                if self._locate(path)[0] is not volume:
                    raise with_builtin_base(ConflictError(f"the volume of {path} was replaced while it was open"))
                yield

        file.raw_file.while_saving = saving
        if not autocommit and mode.startswith("r") and "+" in mode:
            self.transaction.files.append(file)
        return file  # type: ignore[no-any-return]

    @_writing
    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        with self._open(path, "xb" if mode == "create" else "wb") as file:
            file.write(value)

    @_writing
    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        volume, inside = self._locate(path)
        volume.mkdir(inside, parents=create_parents)

    @_writing
    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        volume, inside = self._locate(path)
        volume.mkdir(inside, parents=True, exist_ok=exist_ok)

    @_writing
    def rmdir(self, path: str) -> None:
        if self.info(path)["type"] != "directory":
            raise with_builtin_base(ConflictError(f"{path} is not a directory").with_errno(errno.ENOTDIR))
        self.rm_file(path)

    @_writing
    def rm_file(self, path: str) -> None:
        volume, inside = self._locate(path)
        volume.remove(inside)

    @_writing
    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        if recursive and maxdepth is None:
            for each in reversed(self.expand_path(path)):
                volume, inside = self._locate(each)
                volume.remove(inside, recursive=True)
        else:
            super().rm(path, recursive, maxdepth)

    @_writing
    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        (source, inside), (target, destination) = self._locate(path1), self._locate(path2)
        if (copied := self.connection.operation.copied) is not None:
            copied.append((f"{source.info.volume_name}/{inside}", f"{target.info.volume_name}/{destination}"))
        if (entry := source.stat(inside)).is_directory:
            target.mkdir(destination, parents=True, exist_ok=True)
        elif source is target:
            target.copy(inside, destination)
        else:
            target.put(destination, source.stream(inside), mode=entry.mode, mtime_ns=entry.mtime_ns)

    @_writing
    def copy(self, path1: Any, path2: Any, *args: Any, on_error: str | None = None, **options: Any) -> None:
        """Nothing vanishes during an operation, so a missing path is the caller's mistake and is not skipped."""
        super().copy(path1, path2, *args, on_error=on_error or "raise", **options)

    @_writing
    def mv(self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any) -> None:
        is_plain = isinstance(path1, str) and isinstance(path2, str) and maxdepth is None and not has_magic(path1)
        if is_plain and not path2.endswith("/") and not self.isdir(path2):
            (source, inside), (target, destination) = self._locate(path1), self._locate(path2)
            if source is target:
                return source.rename(inside, destination)
        if path1 != path2:
            self._copy_and_remove(path1, path2, recursive=recursive or is_plain, maxdepth=maxdepth)
        return None

    def _copy_and_remove(self, path1: Any, path2: Any, **options: Any) -> None:
        """It removes only what it has copied, and only if every copy is still there."""
        operation, copied = self.connection.operation, list[tuple[str, str]]()
        operation.copied = copied
        try:
            self.copy(path1, path2, **options)
        finally:
            operation.copied = None
        sources = {source for source, _ in copied}
        for target, count in Counter(target for _, target in set(copied)).items():
            if target in sources or (count > 1 and not self.isdir(target)):
                raise with_builtin_base(
                    InvalidError(f"this move would overwrite {target}, which it also moves or makes")
                )
        for each in sorted(sources, reverse=True):
            self.rm_file(each)
        # Volumes are committed in this order, and between two commits the files must be in at least one.
        volumes = operation.volumes or {}
        for name in {each.partition("/")[0] for each in sources}:
            volumes[name] = volumes.pop(name)

    find = _operation(AbstractFileSystem.find)
    glob = _operation(AbstractFileSystem.glob)
    du = _operation(AbstractFileSystem.du)
    expand_path = _operation(AbstractFileSystem.expand_path)
    cat = _operation(AbstractFileSystem.cat)
    cat_ranges = _operation(AbstractFileSystem.cat_ranges)
    get = _operation(AbstractFileSystem.get)
    get_file = _operation(AbstractFileSystem.get_file)
    put = _writing(AbstractFileSystem.put)
    put_file = _writing(AbstractFileSystem.put_file)
    pipe = _writing(AbstractFileSystem.pipe)
