"""Reading pieces of objects: from memory, then a cache on disk, then the relays, one fetch per object."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import trio

from cbfs.errors import CbfsError, IntegrityError, UnavailableError
from cbfs.ids import ObjectId
from cbfs.immutable import immutable
from cbfs.objects.descriptor import object_capacity
from cbfs.objects.placement import StoredObject
from cbfs.tree.nodes import NotCached, Piece
from cbfs.volume.packer import PackKind
from cbfs.volume.store import ObjectStore

log = logging.getLogger(__name__)

T = TypeVar("T")

READ_AHEAD_BYTES = 16 * 2**20
_READ_AHEAD_SECONDS = 4.0
"""On a slow link, less is read ahead: it may never be wanted, and other reads would wait behind it."""
_SHORT_OUTAGE = 4.0
_RETRY_DELAY = 0.3
_MEMORY_BYTES = 32 * 2**20


class ObjectCache(Protocol):
    """A cache that keeps objects between runs. It may evict any of them."""

    def holds(self, object_id: ObjectId) -> bool: ...

    def read(self, piece: Piece) -> bytes | None: ...

    def keep(self, object_id: ObjectId, plaintext: bytes, is_metadata: bool, is_wanted: bool) -> None:
        """Adds an object. `is_wanted` means that it is about to be read."""


@dataclass(slots=True)
class _Fetch:
    done: trio.Event = field(default_factory=trio.Event)
    outcome: bytes | CbfsError = b""
    waits_for: "_Fetch | None" = None
    """The catalog fetch that this one is waiting for, to look up its object's descriptor."""

    def depends_on(self, other: "_Fetch") -> bool:
        return self is other or (self.waits_for is not None and self.waits_for.depends_on(other))


_current_fetch: ContextVar[_Fetch | None] = ContextVar("fetch", default=None)


@immutable
class _Outage:
    first: float
    last: float
    error: CbfsError

    @property
    def is_long(self) -> bool:
        return self.last - self.first > _SHORT_OUTAGE


def _cut(plaintext: bytes, piece: Piece) -> bytes:
    if piece.position + piece.length > len(plaintext):
        raise IntegrityError(f"the manifest points past the end of object {piece.object_id}")
    return plaintext[piece.position : piece.position + piece.length]


class ObjectReader:
    def __init__(
        self,
        nursery: trio.Nursery,
        store: ObjectStore,
        describe: Callable[[ObjectId], Awaitable[StoredObject]],
        cache: ObjectCache | None,
    ) -> None:
        self._nursery = nursery
        self._store = store
        self._describe = describe
        self.cache = cache
        self._memory: OrderedDict[ObjectId, bytes] = OrderedDict()
        self._memory_size = 0
        self._memory_limit = _MEMORY_BYTES // 2 if cache else _MEMORY_BYTES
        self._memory_lock = threading.Lock()
        self._outage: _Outage | None = None
        self._fetches: dict[ObjectId, _Fetch] = {}
        self._object_size = object_capacity(store.erasure)
        self.read_ahead_objects = max(1, READ_AHEAD_BYTES // self._object_size)
        self._slots = trio.CapacityLimiter(self.read_ahead_objects + 2)
        self._disk = trio.CapacityLimiter(2)

    def read_cached(self, piece: Piece) -> bytes:
        """Reads from memory or the disk cache, and raises NotCached instead of waiting for the relays."""
        with self._memory_lock:
            if (plaintext := self._memory.get(piece.object_id)) is not None:
                self._memory.move_to_end(piece.object_id)
                return _cut(plaintext, piece)
        if self.cache and (data := self.cache.read(piece)) is not None:
            return data
        raise NotCached(piece)

    async def read(self, piece: Piece) -> bytes:
        try:
            return self.read_cached(piece)
        except NotCached:
            fetch = self._start(piece.object_id)
        if waiter := _current_fetch.get():
            if fetch.depends_on(waiter):
                raise IntegrityError(f"the descriptor of object {piece.object_id} cannot be found without reading it")
            waiter.waits_for = fetch
        await fetch.done.wait()
        if isinstance(fetch.outcome, CbfsError):
            raise fetch.outcome.detached()
        return _cut(fetch.outcome, piece)

    def read_from_thread(self, piece: Piece) -> bytes:
        try:
            return self.read_cached(piece)
        except NotCached:
            return trio.from_thread.run(self.read, piece)

    async def retrying(self, action: Callable[[], T]) -> T:
        """Runs a short action that reads through `read_cached`, fetching whatever it finds missing."""
        while True:
            try:
                return action()
            except NotCached as miss:
                await self.read(miss.piece)

    def prefetch(self, object_ids: Iterable[ObjectId]) -> None:
        affordable = self._store.pool.progress.received.rate() * _READ_AHEAD_SECONDS // self._object_size
        for object_id in object_ids:
            if len(self._fetches) > min(max(1, affordable), self.read_ahead_objects):
                return
            if object_id not in self._memory and not (self.cache and self.cache.holds(object_id)):
                self._start(object_id)

    async def keep(self, object_id: ObjectId, plaintext: bytes, kind: str, *, is_wanted: bool) -> None:
        if self.cache:
            is_metadata = kind != PackKind.DATA
            await trio.to_thread.run_sync(
                self.cache.keep, object_id, plaintext, is_metadata, is_wanted, limiter=self._disk
            )

    def remember(self, object_id: ObjectId, plaintext: bytes) -> None:
        with self._memory_lock:
            self._memory_size += len(plaintext) - len(self._memory.pop(object_id, b""))
            self._memory[object_id] = plaintext
            while self._memory_size > self._memory_limit and len(self._memory) > 2:
                self._memory_size -= len(self._memory.popitem(last=False)[1])

    def forget_cached(self) -> None:
        """Frees the memory of each object that the cache on disk has too."""
        with self._memory_lock:
            for object_id in [each for each in self._memory if self.cache and self.cache.holds(each)]:
                self._memory_size -= len(self._memory.pop(object_id))

    def _start(self, object_id: ObjectId) -> _Fetch:
        if object_id not in self._fetches:
            self._fetches[object_id] = _Fetch()
            self._nursery.start_soon(self._fetch, object_id)
        return self._fetches[object_id]

    async def _fetch(self, object_id: ObjectId) -> None:
        fetch = self._fetches[object_id]
        _current_fetch.set(fetch)
        fetch.outcome = UnavailableError("the client was closed during a read")
        try:
            stored = await self._describe(object_id)
            async with self._slots:
                plaintext = fetch.outcome = await self._fetch_through_restarts(stored)
                self.remember(object_id, plaintext)
                await self.keep(object_id, plaintext, stored.descriptor.object_path, is_wanted=True)
        except CbfsError as error:
            fetch.outcome = error.detached()
        except Exception as error:
            log.exception("a fetch failed unexpectedly")
            fetch.outcome = CbfsError(f"a fetch failed with {type(error).__name__}")
        finally:
            del self._fetches[object_id]
            fetch.waits_for = None
            fetch.done.set()

    async def _fetch_through_restarts(self, stored: StoredObject) -> bytes:
        """Retries through a short outage, as when relays restart. In a long one, reads fail without waiting."""
        while True:
            started = trio.current_time()
            if self._outage and self._outage.is_long and started < self._outage.last + _RETRY_DELAY:
                raise self._outage.error.detached()
            try:
                plaintext = await self._store.fetch(stored)
            except UnavailableError as error:
                is_same = self._outage and started < self._outage.last + _SHORT_OUTAGE
                first = self._outage.first if self._outage and is_same else started
                self._outage = _Outage(first, trio.current_time(), error.detached())
                if self._outage.is_long:
                    raise
                await trio.sleep(_RETRY_DELAY)
            else:
                self._outage = None
                return plaintext
