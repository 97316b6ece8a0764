"""Reading an untrusted commit, such as a runner's, without letting its data into the shared caches."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import trio

from cbfs.chain.records import CommitRecord
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CbfsError, IntegrityError
from cbfs.ids import ObjectId
from cbfs.objects.placement import StoredObject
from cbfs.tree.nodes import Nodes, NotCached, Piece, PieceReader
from cbfs.volume.catalog import Commit
from cbfs.volume.reader import ObjectReader
from cbfs.volume.store import ObjectStore


class IsolatedReader:
    """Reads one commit, finding objects only through its catalog. `cached` is tried first, and may raise NotCached."""

    def __init__(
        self, nursery: trio.Nursery, store: ObjectStore, hash_key: SecretKey, cached: PieceReader | None = None
    ) -> None:
        self._reader = ObjectReader(nursery, store, self.describe, None)
        self.nodes = Nodes(hash_key, partial(self._cached_or, lambda piece: trio.from_thread.run(self._read, piece)))
        self._cached_nodes = Nodes(hash_key, partial(self._cached_or, self._reader.read_cached))
        self.read_failure: CbfsError | None = None
        self._cached = cached
        self._commit: Commit | None = None
        self._packs: Mapping[ObjectId, StoredObject] = {}

    def _cached_or(self, read: PieceReader, piece: Piece) -> bytes:
        with suppress(NotCached):
            if self._cached:
                return self._cached(piece)
        return read(piece)

    async def _read(self, piece: Piece) -> bytes:
        try:
            return await self._reader.read(piece)
        except CbfsError as error:
            self.read_failure = error.detached()
            raise

    def use(self, commit: Commit) -> Commit:
        self._commit, self._packs = commit, {key: entry.stored for key, entry in commit.catalog_packs().items()}
        return commit

    async def load(self, record: CommitRecord) -> Commit:
        self._commit, self._packs = None, {record.head.pack.object_id: record.head.pack}
        return self.use(await Commit.load(record, self._read))

    async def describe(self, object_id: ObjectId) -> StoredObject:
        commit, stored = self._commit, self._packs.get(object_id)
        while stored is None and commit:
            try:
                entry = commit.catalog_entry(self._cached_nodes, object_id)
                stored, commit = entry.stored if entry else None, None
            except NotCached as miss:
                # A catalog that is needed to locate itself would block until the fetch's deadline.
                if miss.piece.object_id not in self._packs:
                    break
                await self._reader.read(miss.piece)
        if stored is None or stored.object_id != object_id:
            raise IntegrityError(f"its catalog does not describe object {object_id}")
        return stored
