"""Committed bytes, as the FUSE process gets them: from the cache on disk, or else through the worker."""

from collections.abc import Callable
from typing import TypeVar

from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.lru import LruCache
from cbfs.tree.nodes import NotCached, Piece
from mount.cache.objects import CachedObjects
from mount.sync.protocol import WORKER_DIED, Data, Link, Read, expect

T = TypeVar("T")

_HELD_BYTES = 10 * 2**20


class Pieces:
    def __init__(self, objects: CachedObjects, link: Link) -> None:
        self.objects = objects
        self._link = link
        self._held = LruCache[Piece, bytes](_HELD_BYTES)
        self._gone: dict[ObjectId, IntegrityError] = {}

    def read(self, piece: Piece) -> bytes:
        data = self.objects.read(piece) or self._held.get(piece)
        if data is None:
            gone = self._gone.get(piece.object_id)
            raise gone.detached() if gone else NotCached(piece)
        return data

    async def fetch(self, piece: Piece) -> bytes:
        reply = await self._link.ask(Read(piece))
        if reply is WORKER_DIED:
            reply = await self._link.ask(Read(piece))
        return expect(Data, reply).data

    async def hold(self, piece: Piece) -> None:
        """Makes `read` succeed for a while, even if the cache on disk has no room for the object."""
        data = await self.fetch(piece)
        self._held.put(piece, data, len(data))

    async def retrying(self, action: Callable[[], T]) -> T:
        """Runs `action`, fetching what it misses. A lost object raises inside the action, which may do without it."""
        gone: dict[ObjectId, IntegrityError] = {}
        while True:
            try:
                self._gone = gone
                return action()
            except NotCached as miss:
                piece = miss.piece
            finally:
                self._gone = {}
            try:
                await self.hold(piece)
            except IntegrityError as error:
                gone[piece.object_id] = IntegrityError(*error.args)
