"""One open volume: its commits, and the snapshots and objects that they name."""

import trio

from cbfs import tags
from cbfs.chain.client import LedgerClient
from cbfs.chain.records import CommitRecord, StorageCommitment, VolumeState, VolumeStatus
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.volume_key import PUBLIC_KEY_MATERIAL, VolumeKey, derive
from cbfs.errors import IntegrityError, NotFoundError
from cbfs.ids import ObjectId
from cbfs.manifest.extents import Extent, read_extent
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.objects.placement import StoredObject
from cbfs.recent import Recent
from cbfs.tree.nodes import NodeCache, Nodes, Piece
from cbfs.volume.catalog import HEAD, Commit, Head, Tally
from cbfs.volume.reader import ObjectCache, ObjectReader
from cbfs.volume.store import ObjectStore
from cbfs.volume.uploader import BYTES_IN_FLIGHT, Uploader

_HEIGHT_LIFETIME = 60.0


def manifest_hash_key(key: VolumeKey | None) -> SecretKey:
    return derive(key or PUBLIC_KEY_MATERIAL, tags.MANIFEST_HASH_KEY)


class Repository:
    """Snapshots from here wait for the relays, so they are read in worker threads."""

    def __init__(
        self,
        nursery: trio.Nursery,
        ledger: LedgerClient,
        store: ObjectStore,
        state: VolumeState,
        hash_key: SecretKey,
        cache: ObjectCache | None = None,
    ) -> None:
        self.ledger = ledger
        self.store = store
        self.state = state
        self.hash_key = hash_key
        self.bytes_in_flight = BYTES_IN_FLIGHT
        self.reader = ObjectReader(nursery, store, self.describe, cache)
        node_cache = NodeCache()
        self.nodes = Nodes(hash_key, self.reader.read_from_thread, node_cache)
        self._cached_nodes = Nodes(hash_key, self.reader.read_cached, node_cache)
        self._nursery = nursery
        self._heard_at = trio.current_time()
        self._commits = Recent[int, Commit](16)
        self._described = Recent[ObjectId, StoredObject](2048)
        self._consulted: Commit | None = None

    @property
    def volume(self) -> StorageCommitment:
        return self.state.volume

    def accept(self, state: VolumeState) -> None:
        """Takes a newer answer from the ledger, unless it is for another volume or goes back in time."""
        name = self.volume.volume_name
        if (state.volume.created_at_ms, state.volume.key) != (self.volume.created_at_ms, self.volume.key):
            raise IntegrityError(f"the ledger now holds a different volume named {name}")
        if state.volume.status >= VolumeStatus.DELETED:
            raise NotFoundError(f"volume {name} is deleted; `cbfs volume undelete {name}` brings it back")
        if state.volume.commit_number >= self.volume.commit_number:
            self.state, self._heard_at = state, trio.current_time()

    async def latest(self) -> Commit:
        known = self.volume.commit_number
        state = await self.ledger.volume(self.volume.volume_id)
        self.accept(state)
        if state.volume.commit_number < known:
            raise IntegrityError(f"the ledger has gone back from commit {known} to {state.volume.commit_number}")
        return await self.load(self.state.latest)

    async def holds(self, revision: Revision) -> bool:
        """Whether the ledger's history, as of the last answer, passes through this revision."""
        number = revision.commit_number
        if number >= self.volume.commit_number:
            return (number, revision.root) == (self.volume.commit_number, self.volume.manifest_root)
        return number == 0 or (await self.ledger.commit_record(self.volume.volume_id, number)).root == revision.root

    async def commit(self, number: int) -> Commit:
        if commit := self._commits.get(number):
            return commit
        if number == 0 or number == self.volume.commit_number:
            return await self.load(self.state.latest if number else None)
        return await self.load(await self.ledger.commit_record(self.volume.volume_id, number))

    async def load(self, record: CommitRecord | None) -> Commit:
        if record is None:
            return Commit(None, Head(Revision.empty(self.volume.created_at_ms), None, (), 0, (), Tally(0, 0, 0), ""))
        if (commit := self._commits.get(record.number)) is None or commit.record != record:
            pack, position = record.head.pack, record.head.position
            self._described.put(pack.object_id, pack)
            head = HEAD.load(
                await self.reader.read(Piece(pack.object_id, position, pack.descriptor.size_bytes - position))
            )
            if (head.revision.commit_number, head.revision.root) != (record.number, record.root):
                raise IntegrityError(f"commit {record.number} does not have the root that the ledger records")
            commit = Commit(record, head)
            self._commits.put(record.number, commit)
        return commit

    def snapshot(self, commit: Commit) -> Snapshot:
        self.consult(commit)
        return Snapshot(self.nodes, commit.head.revision)

    def consult(self, commit: Commit) -> None:
        """Says whose catalog is likely to describe the objects that are asked for next."""
        self._consulted = commit
        for object_id, entry in commit.catalog_packs().items():
            self._described.put(object_id, entry.stored)

    def read_extent(self, extent: Extent) -> bytes:
        """For worker threads."""
        return read_extent(extent, self.reader.read_from_thread)

    def uploader(self) -> Uploader:
        return Uploader(self._nursery, self.store, self.reader, self._height, self.note_stored, self.bytes_in_flight)

    async def _height(self) -> int:
        if trio.current_time() > self._heard_at + _HEIGHT_LIFETIME:
            self.accept(await self.ledger.volume(self.volume.volume_id))
        return self.state.height

    def note_stored(self, stored: StoredObject) -> None:
        self._described.put(stored.object_id, stored)

    async def describe(self, object_id: ObjectId) -> StoredObject:
        """Finds an object's descriptor, even if later commits have released the object."""
        stored = self._described.get(object_id)
        stored = stored or await self._in_catalog(self._consulted or await self.load(self.state.latest), object_id)
        if stored is None and (standing := await self.ledger.object_standing(self.volume.volume_id, object_id)):
            released = standing.record.released
            commit = await (self.commit(released.commit_number - 1) if released else self.latest())
            stored = await self._in_catalog(commit, object_id)
        if stored is None:
            raise IntegrityError(f"no commit of this volume describes object {object_id}")
        self.note_stored(stored)
        return stored

    async def _in_catalog(self, commit: Commit, object_id: ObjectId) -> StoredObject | None:
        packs = commit.catalog_packs()
        for entry in packs.values():
            self.note_stored(entry.stored)
        found = packs.get(object_id)
        found = found or await self.reader.retrying(lambda: commit.catalog_entry(self._cached_nodes, object_id))
        return found.stored if found else None
