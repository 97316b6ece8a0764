"""The library's classes with methods that block. Each has the signature and the docstring of its coroutine."""

import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager
from functools import wraps
from typing import IO, Any, BinaryIO, Concatenate, Generic, ParamSpec, Self, TextIO, TypeVar, cast, overload

from cbfs.api.loop_thread import LoopThread, T
from cbfs.boundary import Boundary
from cbfs.builtin_errors import builtin_errors
from cbfs.chain.records import StorageCommitment
from cbfs.forks.forks import Forks
from cbfs.history.history import History
from cbfs.jobs.runner import Runner
from cbfs.manifest.paths import PathLike
from cbfs.review.files import Change
from cbfs.review.listing import Hidden
from cbfs.review.review import Review
from cbfs.secrets.client import Secrets
from cbfs.volume.client import Client, with_boundary
from cbfs.volume.file_objects import BinaryMode, OpenMode, RawFile, TextMode, buffered
from cbfs.volume.volume import Committed, Volume

P = ParamSpec("P")
R = TypeVar("R")
U = TypeVar("U")


class _Session:
    """Shared by a client and every object that came from it. The thread ends when the last of them is dropped."""

    def __init__(self, thread: LoopThread[Any]) -> None:
        self.thread = thread
        self.boundary = cast(Boundary, thread.boundary)
        weakref.finalize(self, thread.stop).atexit = False

    def wait(self, action: Callable[[], Awaitable[R]]) -> R:
        return self.boundary.wait(action)


class Blocking(Generic[T]):
    def __init__(self, inner: T, session: _Session) -> None:
        self._inner = inner
        self._session = session


def _method(method: Callable[Concatenate[T, P], Coroutine[Any, Any, R]]) -> Callable[Concatenate[Any, P], R]:
    @wraps(method)
    def call(self: Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self._session.wait(lambda: method(self._inner, *args, **kwargs))

    return call


def _iterator(method: Callable[Concatenate[T, P], AsyncIterator[R]]) -> Callable[Concatenate[Any, P], Iterator[R]]:
    @wraps(method)
    def iterate(self: Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> Iterator[R]:
        items = method(self._inner, *args, **kwargs)
        while (item := self._session.wait(lambda: anext(items, None))) is not None:
            yield item

    return iterate


def _opener(
    method: Callable[Concatenate[T, P], Coroutine[Any, Any, U]], wrap: Callable[[U, _Session], R]
) -> Callable[Concatenate[Any, P], R]:
    @wraps(method)
    def call(self: Blocking[T], /, *args: P.args, **kwargs: P.kwargs) -> R:
        return wrap(self._session.wait(lambda: method(self._inner, *args, **kwargs)), self._session)

    return call


class BlockingVolume(Blocking[Volume]):
    """A volume's files, as of the commit that was opened, with this object's uncommitted changes on top."""

    put = _method(Volume.put)
    upload = _method(Volume.upload)
    get = _method(Volume.get)
    stream = _iterator(Volume.stream)
    download = _method(Volume.download)
    stat = _method(Volume.stat)
    exists = _method(Volume.exists)
    list = _method(Volume.list)
    walk = _iterator(Volume.walk)
    glob = _method(Volume.glob)
    mkdir = _method(Volume.mkdir)
    rename = _method(Volume.rename)
    copy = _method(Volume.copy)
    remove = _method(Volume.remove)
    commit = _method(Volume.commit)
    discard = _method(Volume.discard)
    refresh = _method(Volume.refresh)
    verify = _method(Volume.verify)
    compact = _method(Volume.compact)
    rebalance = _method(Volume.rebalance)

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def info(self) -> StorageCommitment:
        return self._inner.info

    @property
    def head(self) -> Committed:
        return self._inner.head

    @property
    def has_changes(self) -> bool:
        return self._inner.has_changes

    @property
    def edit_count(self) -> int:
        return self._inner.edit_count

    @overload
    def open(self, path: PathLike, mode: BinaryMode) -> BinaryIO: ...

    @overload
    def open(
        self,
        path: PathLike,
        mode: TextMode = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> TextIO: ...

    @overload
    def open(self, path: PathLike, mode: str, **options: str | None) -> IO[Any]: ...

    def open(self, path: PathLike, mode: str = "r", **options: str | None) -> IO[Any]:
        """As the built-in `open`. What is written reaches the volume when the file is closed."""
        with builtin_errors():
            checked = OpenMode(mode, **options)
        content = self._session.wait(lambda: self._inner.open_content(path, checked))
        return buffered(RawFile(content, checked, self._session.wait, self._session.boundary), checked)


class BlockingReview(Blocking[Review]):
    """The changes between two trees, without git's internals and ignored files, which are only counted."""

    line_counts = _method(Review.line_counts)
    work_tree = _method(Review.work_tree)
    patch = _iterator(Review.patch)

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def changes(self) -> tuple[Change, ...]:
        return self._inner.changes

    @property
    def hidden(self) -> Hidden:
        return self._inner.hidden

    @property
    def may_lack_renames(self) -> bool:
        return self._inner.may_lack_renames

    @property
    def unknown_paths(self) -> tuple[str, ...]:
        return self._inner.unknown_paths

    @wraps(Review.by_file)
    def by_file(self) -> "BlockingReview":
        return BlockingReview(self._session.wait(self._inner.by_file), self._session)


class BlockingHistory(Blocking[History]):
    """A volume's commits and snapshots."""

    resolve = _method(History.resolve)
    resolve_kept = _method(History.resolve_kept)
    log = _iterator(History.log)
    snapshots = _method(History.snapshots)
    create_snapshot = _method(History.create_snapshot)
    delete_snapshot = _method(History.delete_snapshot)
    diff = _method(History.diff)
    patch = _iterator(History.patch)
    restore = _method(History.restore)
    preview_restore = _method(History.preview_restore)
    undo = _method(History.undo)
    open = _opener(History.open, BlockingVolume)
    review = _opener(History.review, BlockingReview)


class BlockingForks(Blocking[Forks]):
    """A volume's forks."""

    create = _method(Forks.create)
    list = _method(Forks.list)
    diff = _opener(Forks.diff, BlockingReview)
    merge = _method(Forks.merge)
    update = _method(Forks.update)
    delete = _method(Forks.delete)
    mount = _method(Forks.mount)
    unmount = _method(Forks.unmount)


class BlockingSecrets(Blocking[Secrets]):
    """An account's secrets. No method gives a value back."""

    set = _method(Secrets.set)
    set_all = _method(Secrets.set_all)
    import_file = _method(Secrets.import_file)
    list = _method(Secrets.list)
    get = _method(Secrets.get)
    versions = _method(Secrets.versions)
    set_policy = _method(Secrets.set_policy)
    local_actor = _method(Secrets.local_actor)
    delete = _method(Secrets.delete)
    reshare = _method(Secrets.reshare)
    audit = _method(Secrets.audit)


class _Connection(Blocking[T]):
    @classmethod
    def open_in_thread(cls, connection: AbstractAsyncContextManager[T]) -> Self:
        thread = LoopThread(connection)
        return cls(thread.wait_until_open(), _Session(thread))

    def close(self) -> None:
        """Cancels other threads' calls, and warns of uncommitted changes. Closing again does nothing."""
        self._session.thread.close()

    def __enter__(self) -> Self:
        self._session.boundary.check_usable()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class BlockingClient(_Connection[Client]):
    """An account's volumes, with their history, and its secrets."""

    create = _opener(Client.create, BlockingVolume)
    open = _opener(Client.open, BlockingVolume)
    history = _opener(Client.history, BlockingHistory)
    forks = _opener(Client.forks, BlockingForks)
    volumes = _method(Client.volumes)
    delete = _method(Client.delete)
    undelete = _method(Client.undelete)
    top_up = _method(Client.top_up)
    submit = _method(Client.submit)

    @property
    def secrets(self) -> BlockingSecrets:
        return BlockingSecrets(self._inner.secrets, self._session)


class BlockingRunner(_Connection[Runner]):
    """Submits jobs, and waits for their results."""

    submit = _method(Runner.submit)
    result = _method(Runner.result)
    http = _method(Runner.http)
    mcp = _method(Runner.mcp)
    start = _method(Runner.start)
    llm = _method(Runner.llm)


def blocking(connection: AbstractAsyncContextManager[Client]) -> BlockingClient:
    """Takes what `Client.connect` returns."""
    return BlockingClient.open_in_thread(with_boundary(connection))
