"""One open head of a volume: its commits, and the snapshots and objects that they reference."""

import copy
import math
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import replace

import trio

from cbfs import tags
from cbfs.auth.prefixes import Prefixes
from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.attachments import CommitOnto, Review
from cbfs.chain.client import LedgerClient
from cbfs.chain.forks import ForkRecord, base_id_of
from cbfs.chain.names import describe_head, head_name
from cbfs.chain.records import CommitRecord, StorageCommitment, VolumeState, VolumeStatus
from cbfs.chain.requests import CommitManifest
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.volume_key import PUBLIC_KEY_MATERIAL, VolumeKey, derive
from cbfs.errors import AuthError, IntegrityError, NotFoundError
from cbfs.ids import CommitId, ObjectId, VolumeId
from cbfs.lru import LruCache
from cbfs.manifest.confinement import check_confined
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, read_extent
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.objects.placement import StoredObject
from cbfs.tree.nodes import NodeCache, Nodes
from cbfs.volume.attached import Attached
from cbfs.volume.catalog import CatalogEntry, Commit, Head, Tally
from cbfs.volume.isolated_reader import IsolatedReader
from cbfs.volume.reader import ObjectCache, ObjectReader
from cbfs.volume.store import ObjectStore
from cbfs.volume.uploader import BYTES_IN_FLIGHT, Uploader
from cbfs.volume.validation import CommitValidator

_HEIGHT_LIFETIME = 60.0
_MAX_WARNINGS = 20
_MAX_PREFERRED_CATALOGS = 4


def manifest_hash_key(key: VolumeKey | None) -> SecretKey:
    return derive(key or PUBLIC_KEY_MATERIAL, tags.MANIFEST_HASH_KEY)


class Repository:
    """Access to a volume's commits, or to a fork's.

    Its snapshots block on the relays, so they must be read in worker threads.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        ledger: LedgerClient,
        store: ObjectStore,
        state: VolumeState,
        hash_key: SecretKey,
        cache: ObjectCache | None = None,
        *,
        prefixes: Prefixes | None = None,
        attached: Attached | None = None,
        fork: ForkRecord | None = None,
    ) -> None:
        self.prefixes = prefixes or Prefixes(None)
        self.attached = attached
        self.borrowed: dict[ObjectId, StoredObject] = {}
        """The objects of a sealed change that is being folded in, which no catalog of the volume describes yet."""
        self.ledger = ledger
        self.store = store
        self.hash_key = hash_key
        self.bytes_in_flight = BYTES_IN_FLIGHT
        self.reader = ObjectReader(nursery, store, self.describe, cache)
        node_cache = NodeCache()
        self.nodes = Nodes(hash_key, self.reader.read_from_thread, node_cache)
        self._cached_nodes = Nodes(hash_key, self.reader.read_cached, node_cache)
        self._nursery = nursery
        self._described = LruCache[ObjectId, StoredObject](2048)
        self._catalogs: dict[VolumeId, list[Commit]] = {}
        """The commits whose catalogs are searched first, for this head and for each that `beside` has opened."""
        self._start_at(state, fork, fork.fork_id if fork else state.volume.volume_id)

    def _start_at(self, state: VolumeState, fork: ForkRecord | None, head_id: VolumeId) -> None:
        self.state = state
        self.fork = fork
        self.head_id = head_id
        self.validator = CommitValidator(self.ledger, head_id, self.prefixes, self.isolated_reader)
        self.waiting_changes: tuple[CommitId, ...] = ()
        self.fold_failures: dict[CommitId, str] = {}
        self.pointer_commit_number = 0
        self._refreshed_at = trio.current_time()
        self._commits = LruCache[int, Commit](16)

    def alone(self) -> "Repository":
        """Opens the same head with caches of its own, which go when one piece of work on several heads has ended."""
        arguments = self._nursery, self.ledger, self.store, self.state, self.hash_key, self.reader.cache
        return Repository(*arguments, prefixes=self.prefixes, attached=self.attached, fork=self.fork)

    async def beside(self, fork: ForkRecord | None, *, merge_base: bool = False) -> "Repository":
        """Opens another head of the volume. The two share a reader, so either can read the other's snapshots."""
        head_id = (base_id_of(fork.fork_id) if merge_base else fork.fork_id) if fork else self.volume.volume_id
        other = copy.copy(self)
        other._start_at(self.state, fork, head_id)
        with other._explaining_absence():
            other.state = await self.ledger.volume(head_id)
        return other

    @property
    def name(self) -> str:
        """`VOLUME` or `VOLUME@FORK`."""
        return head_name(self.volume.volume_name, self.fork.name if self.fork else "")

    @contextmanager
    def _explaining_absence(self) -> Iterator[None]:
        try:
            yield
        except NotFoundError:
            if self.fork is None:
                raise
            raise NotFoundError(
                f"{describe_head(self.name)} was deleted; to publish what a mount has not sent, unmount it, run "
                f"`cbfs fork create {self.fork.name} --volume {self.volume.volume_name}` and mount it again"
            ) from None

    @property
    def volume(self) -> StorageCommitment:
        return self.state.volume

    def accept(self, state: VolumeState) -> None:
        """Takes a newer state from the ledger. An older one is ignored, and a deleted or replaced volume raises."""
        name = self.volume.volume_name
        if (state.volume.created_at_ms, state.volume.key) != (self.volume.created_at_ms, self.volume.key):
            raise IntegrityError(f"the ledger now holds a different volume named {name}")
        if state.volume.status >= VolumeStatus.DELETED:
            raise NotFoundError(f"volume {name} is deleted; `cbfs volume undelete {name}` brings it back")
        if state.volume.commit_number >= self.volume.commit_number:
            self.state, self._refreshed_at = state, trio.current_time()

    async def _is_owner(self) -> bool:
        has_account = self.ledger.has_credentials and self.attached is None
        return has_account and await self.ledger.credentials.account() == self.volume.owner

    async def acts_for_owner(self) -> bool:
        return self.store.access.may_write and await self._is_owner()

    async def _review(self) -> Review | None:
        known = self.volume.commit_number
        with self._explaining_absence():
            tip = await self.ledger.tip(self.head_id)
        self.accept(tip.state)
        if (number := tip.state.volume.commit_number) < known:
            raise IntegrityError(f"the ledger has gone back from commit {known} to {number}")
        self.waiting_changes = tip.changes
        self.fold_failures = {each: why for each, why in self.fold_failures.items() if each in tip.changes}
        # Another task may have seen a later commit meanwhile, which this answer does not cover.
        return tip.review if number == self.volume.commit_number else await self._review()

    async def latest_record(self) -> tuple[CommitRecord | None, CommitRecord | None]:
        """Returns the records of the last valid commit and of the ledger's last. It fetches only runner commits."""
        while review := await self._review():
            last = self.state.latest
            async with self.validator.lock:
                while last and (known := self.validator.resume(review)).through < last.number:
                    if not await self.validator.validate_next(await self.commit(known.accepted), known.through + 1):
                        break
                if last and known.through > review.through and await self._is_owner():
                    await self.validator.report(review)
            if last and known.through == last.number:
                return (await self.commit(known.accepted)).record, last
        return self.state.latest, self.state.latest

    async def latest(self) -> Commit:
        valid, last = await self.latest_record()
        commit = await self.load(valid)
        return replace(commit, left_out_to=(last.number, last.root)) if last and last != valid else commit

    def about_jobs(self) -> tuple[str, ...]:
        """Returns warnings about runner commits that were left out, and sealed changes that cannot be folded in."""
        unfolded = (f"a job's sealed change cannot be folded in: {why}" for why in self.fold_failures.values())
        return (*list(self.validator.left_out.values())[-_MAX_WARNINGS:], *unfolded)

    def isolated_reader(self, is_trusted: bool) -> IsolatedReader:
        return IsolatedReader(self._nursery, self.store, self.hash_key, self.reader.read_cached if is_trusted else None)

    async def check_own_prefix(self, draft: Draft) -> None:
        """Raises if a merge moved a runner's change outside its prefix, by following a file that the owner moved."""
        if self.attached:
            try:
                await trio.to_thread.run_sync(check_confined, draft, self.attached.prefix)
            except AuthError:
                raise AuthError(
                    "the job's directory, or a file that it changed, was moved or removed meanwhile"
                ) from None

    async def submit(self, parent: Commit, request: CommitManifest) -> VolumeState:
        if self.attached:
            token_id = self.attached.token.terms.token_id
            state = await self.ledger.commit_as_runner(token_id, CommitOnto(parent.number, request))
            self.validator.trust(state.volume.commit_number)
            return state
        if parent.left_out_to:
            return await self.ledger.commit_onto(self.head_id, CommitOnto(parent.number, request))
        return await self.ledger.commit(self.head_id, request)

    async def holds(self, revision: Revision) -> bool:
        """Whether the ledger's history, as of its last answer, includes this revision."""
        number = revision.commit_number
        if number >= self.volume.commit_number:
            return (number, revision.root) == (self.volume.commit_number, self.volume.manifest_root)
        return number == 0 or (await self.ledger.commit_record(self.head_id, number)).root == revision.root

    async def commit(self, number: int) -> Commit:
        if commit := self._commits.get(number):
            return commit
        if number == 0 or number == self.volume.commit_number:
            return await self.load(self.state.latest if number else None)
        return await self.load(await self.ledger.commit_record(self.head_id, number))

    async def load(self, record: CommitRecord | None) -> Commit:
        if record is None:
            return Commit(None, Head(Revision.empty(self.volume.created_at_ms), None, (), 0, (), Tally(0, 0, 0), ""))
        if (commit := self._commits.get(record.number)) is None or commit.record != record:
            self.note_stored(record.head.pack)
            commit = await Commit.load(record, self.reader.read)
            self._commits.put(record.number, commit)
        return commit

    def snapshot(self, commit: Commit) -> Snapshot:
        self.prefer_catalog(commit)
        return Snapshot(self.nodes, commit.head.revision)

    def prefer_catalog(self, commit: Commit) -> None:
        """Hints that this commit's catalog should be searched first for the objects that are read next."""
        earlier = (each for each in self._catalogs.get(self.head_id, ()) if each.number != commit.number)
        self._catalogs[self.head_id] = [commit, *earlier][:_MAX_PREFERRED_CATALOGS]
        for object_id, entry in commit.catalog_packs().items():
            self._described.put(object_id, entry.stored)

    async def objects(self, commit: Commit) -> list[CatalogEntry]:
        self.prefer_catalog(commit)
        return await trio.to_thread.run_sync(lambda: list(commit.objects(self.nodes)))

    def read_extent(self, extent: Extent) -> bytes:
        """Reads an extent. It blocks, so call it from a worker thread."""
        return read_extent(extent, self.reader.read_from_thread)

    def uploader(self) -> Uploader:
        return Uploader(self._nursery, self.store, self.reader, self._height, self.note_stored, self.bytes_in_flight)

    async def _height(self) -> int:
        if trio.current_time() > self._refreshed_at + _HEIGHT_LIFETIME:
            with self._explaining_absence():
                self.accept(await self.ledger.volume(self.head_id))
        return self.state.height

    def note_stored(self, stored: StoredObject) -> None:
        self._described.put(stored.object_id, stored)

    async def describe(self, object_id: ObjectId) -> StoredObject:
        """Finds an object's descriptor, even if later commits have released the object."""
        if stored := self._described.get(object_id) or self.borrowed.get(object_id):
            return stored
        failure = IntegrityError(f"no commit of this volume describes object {object_id}")
        async with aclosing(self._likely_to_describe(object_id)) as commits:
            async for commit in commits:
                try:
                    commit = await self.commit(commit) if isinstance(commit, int) else commit
                    if stored := await self._in_catalog(commit, object_id):
                        self.note_stored(stored)
                        return stored
                except IntegrityError as error:
                    # That commit's catalog may have been garbage-collected, while a snapshot keeps the object.
                    failure = IntegrityError(str(error))
        raise failure

    async def _likely_to_describe(self, object_id: ObjectId) -> AsyncGenerator[Commit | int]:
        preferred = self._catalogs.get(self.head_id, [])
        yield preferred[0] if preferred else await self._known_latest()
        for commit in [each for head, found in self._catalogs.items() if head != self.head_id for each in found]:
            yield commit
        if retention := await self.ledger.object_retention(self.head_id, object_id):
            added_in, released = retention.record.added_in, retention.record.released
            for commit in preferred[1:]:
                if added_in <= commit.number < (released.commit_number if released else math.inf):
                    yield commit
            yield max(0, released.commit_number - 1) if released else await self.latest()
            # The commit before the one that released it may have been left out.
            yield added_in
            # Long after an object is released, only the snapshot that keeps it still has a catalog that describes it.
            for snapshot in await self.ledger.snapshots(self.head_id):
                if released and added_in <= snapshot.commit_number < released.commit_number:
                    yield snapshot.commit_number
            if self.fork:
                # A fork's row for an object that it inherited, dropped and took again begins only at that point.
                yield self.fork.origin

    async def _known_latest(self) -> Commit:
        record = self.state.latest
        return await (self.latest() if record and record.path_prefix != WHOLE_VOLUME else self.load(record))

    async def _in_catalog(self, commit: Commit, object_id: ObjectId) -> StoredObject | None:
        packs = commit.catalog_packs()
        for entry in packs.values():
            self.note_stored(entry.stored)
        found = packs.get(object_id)
        found = found or await self.reader.retrying(lambda: commit.catalog_entry(self._cached_nodes, object_id))
        return found.stored if found else None
