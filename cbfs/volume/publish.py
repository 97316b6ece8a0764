"""Committing a draft: a compare-and-swap on the ledger, with a merge and a retry for the loser."""

import logging
from functools import partial

import trio

from cbfs.chain.records import CommitRecord, StorageCommitment, VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.crypto.hashes import digest
from cbfs.errors import CapacityError, CbfsError, ConflictError, IntegrityError, InvalidError
from cbfs.ids import CommitId, JobId, ObjectId
from cbfs.immutable import immutable
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.merge import Merged, merge
from cbfs.manifest.snapshot import Revision
from cbfs.relays.pointer import (
    FORK_POINTER,
    POINTER,
    ForkPointer,
    HeadCommit,
    RootPointer,
    SignedForkPointer,
    SignedPointer,
    pointer_address,
)
from cbfs.relays.quorum import on_each
from cbfs.retry import Backoff
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import RENUMBERING, Commit
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.repacking import repacked
from cbfs.volume.repository import Repository
from cbfs.volume.reupload import Reupload
from cbfs.volume.uploader import Uploader

log = logging.getLogger(__name__)

_MAX_ATTEMPTS = 50
_UNRELATED = -2
"""Neither the number of a commit, nor the number before one."""
_CONFLICT_BACKOFF = Backoff(1, 4, jitter=1)
"""In units of the time that the failed attempt took, or of one second if it took longer."""


@immutable
class Publication:
    commit: Commit
    merged: bool
    """The commit also holds what others committed after the draft's base."""
    renumbered: dict[int, int]


def diverged(base: Revision) -> CbfsError:
    return IntegrityError(
        f"the ledger no longer has commit {base.commit_number}, which this work builds on; was it restored from a "
        "backup? Copy out what you need, unmount, and delete this mount's cache"
    )


class Publisher:
    """Commits one draft. It can be run again, even by a new process, and the draft is committed at most once."""

    def __init__(
        self, repository: Repository, draft: Draft, base: Revision, commit_id: CommitId, read: ExtentReader
    ) -> None:
        self.in_doubt = False
        """A commit was sent and no answer came."""
        self.may_lack_base = False
        """The work was done in a fork that has been deleted and made again. A merge needs no common commit."""
        self.lost: set[int] | None = None
        """If set, bytes that have gone from the relays are committed as lost, and their inodes noted here."""
        self._reupload: Reupload | None = None
        self._repository = repository
        self._draft = draft
        self._base = base
        self._base_number = base.commit_number
        self.commit_id = commit_id
        self._read = read

    async def _onto(self, parent: Commit) -> Merged:
        if parent.number == self._base_number:
            return Merged(self._draft, {})
        theirs = self._repository.snapshot(parent)
        merged = await trio.to_thread.run_sync(merge, self._draft, theirs, self._read, self.commit_id)
        if merged.lost:
            if self.lost is None:
                raise IntegrityError("a file that was moved here was deleted elsewhere, and has since been collected")
            self.lost |= merged.lost
        return merged

    async def _landed(self, latest: Commit) -> Publication | None:
        """Looks for an earlier attempt whose answer was lost."""
        repository = self._repository
        if latest.number == self._base_number:
            return None
        record = await repository.ledger.find_commit(repository.head_id, self.commit_id)
        if record is None:
            return None
        # Half of the time is left for the writer to move onto that commit.
        retention = (await repository.ledger.parameters()).released_object_retention
        if record.number == latest.number or repository.state.height - record.height < retention // 2:
            return await self._conclude(record)
        return await self._conclude_at(latest, record)

    async def _conclude_at(self, latest: Commit, record: CommitRecord) -> Publication:
        """The commit that landed may have been collected, so the writer moves onto the latest instead.

        It follows only those renumbered inodes that nobody has changed since. A later edit of any other makes a copy.
        """
        try:
            renumbered = (await self._conclude(record)).renumbered
        except IntegrityError:
            renumbered = {}
        snapshot = self._repository.snapshot(latest)

        def unchanged() -> dict[int, int]:
            ours = {number: change.after.version for number, change in self._draft.changes.items() if change.after}
            theirs = {old: inode.version for old, new in renumbered.items() if (inode := snapshot.inode(new))}
            return {old: renumbered[old] for old, version in theirs.items() if ours.get(old) == version}

        return Publication(latest, True, await trio.to_thread.run_sync(unchanged))

    async def publish(
        self, uploader: Uploader, message: str = "", action: Action = Action.EDIT, job: JobId | None = None
    ) -> Publication:
        repository = self._repository
        too_large: tuple[CommitManifest, CapacityError] | None = None
        delays = _CONFLICT_BACKOFF.delays()
        for _ in range(_MAX_ATTEMPTS):
            parent = await repository.latest()
            if not await repository.holds(self._base):
                if not self.may_lack_base:
                    raise diverged(self._base)
                self._base_number = _UNRELATED
            if publication := await self._landed(parent):
                return publication
            started = trio.current_time()
            uploader = self._reupload.uploader if self._reupload else uploader
            await uploader.drain()
            merged = await self._onto(parent)
            if self._reupload:
                await trio.to_thread.run_sync(self._reupload.copy_expired, merged.draft)
            repository.prefer_catalog(parent)
            await repository.check_own_prefix(merged.draft)
            try:
                request = await trio.to_thread.run_sync(
                    self._write, uploader, parent, merged, message, action, job, too_large
                )
            except IntegrityError:
                # The draft may name an object whose last catalog has been collected.
                if self._reupload:
                    raise
                self._reupload = Reupload(repository, uploader, self.lost)
                continue
            if request is None:
                return Publication(parent, parent.number != self._base_number, merged.renumbered)
            was_in_doubt, self.in_doubt = self.in_doubt, True
            try:
                state = await repository.submit(parent, request)
            except (CapacityError, IntegrityError, InvalidError) as refusal:
                self.in_doubt = False
                # A runner may not move files that are outside its prefix.
                if isinstance(refusal, CapacityError) and not too_large and not repository.attached:
                    too_large = request, refusal
                    continue
                if self._reupload or not isinstance(refusal, IntegrityError):
                    raise
                self._reupload = Reupload(repository, uploader, self.lost)
                continue
            except ConflictError:
                self.in_doubt = was_in_doubt
                await trio.sleep(next(delays) * min(trio.current_time() - started, 1))
                continue
            await publish_pointer(repository, state)
            if state.latest:
                return await self._conclude(state.latest)
        raise ConflictError(f"other writers committed first {_MAX_ATTEMPTS} times running; try again")

    def _write(
        self,
        uploader: Uploader,
        parent: Commit,
        merged: Merged,
        message: str,
        action: Action,
        job: JobId | None,
        too_large: tuple[CommitManifest, CapacityError] | None,
    ) -> CommitManifest | None:
        """After the ledger has had no room for it, the commit also compacts the volume."""
        vacate = set[ObjectId]()
        if too_large:
            refused, refusal = too_large
            if (smaller := repacked(self._repository, uploader, parent, merged, refused)) is None:
                raise refusal
            merged, vacate = smaller
        writer = CommitWriter(self._repository, uploader, parent, vacate)
        return writer.write(merged, self.commit_id, message, action, job)

    async def _conclude(self, record: CommitRecord) -> Publication:
        commit = await self._repository.load(record)
        encoded = b"".join([await self._repository.reader.read(piece) for piece in commit.head.renumbering])
        renumbered = dict(RENUMBERING.load(encoded)) if encoded else {}
        return Publication(commit, record.number != self._base_number + 1, renumbered)


async def _signed_pointer(
    repository: Repository, volume: StorageCommitment, commit: CommitRecord, merged: tuple[HeadCommit, ...]
) -> bytes:
    credentials = repository.ledger.credentials
    if repository.fork is None:
        own = RootPointer(volume, commit)
        return POINTER.dump(SignedPointer(own, await credentials.sign_pointer(own)))
    pointer = ForkPointer(volume, repository.fork.lineage, repository.head_id, commit, merged)
    return FORK_POINTER.dump(SignedForkPointer(pointer, await credentials.sign_fork_pointer(pointer)))


async def publish_pointer(repository: Repository, state: VolumeState, merged: tuple[HeadCommit, ...] = ()) -> None:
    """The commit is valid without the pointer, and the next commit brings it up to date."""
    repository.accept(state)
    if (
        state.latest is None
        or repository.attached
        or (repository.fork and state.latest.number <= repository.fork.origin)
    ):
        return
    repository.pointer_commit_number = state.latest.number
    try:
        data = await _signed_pointer(repository, state.volume, state.latest, merged)
    except CbfsError as error:
        log.warning("the root pointer was not signed: %s", error)
        return
    store, address = repository.store, pointer_address(state.volume.volume_id)
    put = partial(store.access.put_shard, object_id=address, index=0, shard=data, shard_hash=digest(data))
    await on_each([relay for relay in store.pool.all() if not store.pool.is_absent(relay)], put, store.erasure.m + 1)
