"""Sealed changes: what a write-only runner uploads, and how the owner later folds it in (copies it into the volume).

A sealed change is the first commit of a separate tree, so the runner never needs to read the volume's manifest.
"""

import logging
import time
from dataclasses import dataclass

import trio

from cbfs.chain.attachments import SealedChange
from cbfs.chain.records import CommitRecord, HeadLocation
from cbfs.errors import (
    AuthError,
    CapacityError,
    ConflictError,
    DecodeError,
    IntegrityError,
    InvalidError,
    NotFoundError,
)
from cbfs.ids import CommitId, Digest, ObjectId, PublicKey, TokenId
from cbfs.manifest import paths
from cbfs.manifest.confinement import check_content, check_name
from cbfs.manifest.conflicts import conflict_name
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Stored
from cbfs.manifest.inode import MAX_LINKS, Inode, new_version
from cbfs.manifest.links import add_link, child_of, remove_link, required
from cbfs.manifest.merge import Merged
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.volume.catalog import Commit
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.publish import Publication, Publisher, publish_pointer
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import Uploader

log = logging.getLogger(__name__)


def _as_first_commit(root: Digest, commit_id: CommitId, head: HeadLocation) -> CommitRecord:
    return CommitRecord(1, root, commit_id, 0, 0, PublicKey(bytes(PublicKey.SIZE)), "", head)


async def leave(
    repository: Repository, token_id: TokenId, draft: Draft, uploader: Uploader, commit_id: CommitId
) -> Publication:
    """Submits `draft`, whose base is the empty volume, as a sealed change."""
    empty = await repository.load(None)
    writer = CommitWriter(repository, uploader, empty)
    request = await trio.to_thread.run_sync(writer.write, Merged(draft, {}), commit_id, "")
    if request is None:
        return Publication(empty, False, {})
    await repository.ledger.leave_change(token_id, request)
    return Publication(await repository.load(_as_first_commit(request.root, commit_id, request.head)), False, {})


@dataclass(slots=True)
class _Copy:
    """Copies a sealed change into a draft. Files replace files; if a file meets a directory, the new one is renamed."""

    draft: Draft
    source: Snapshot
    conflict_id: int

    def run(self, prefix: Names) -> set[ObjectId]:
        """Copies everything under `prefix`, and returns the objects that the copies reference."""
        draft, numbering, now = self.draft, Numbering(), time.time_ns()
        top = paths.find(self.source, prefix)
        directories = {prefix: paths.make_directories(draft, prefix, numbering, now).number}
        copies, objects = dict[int, int](), set[ObjectId]()
        for path, inode in paths.walk(self.source, top, prefix) if top and top.is_directory else ():
            check_name(path[-1])
            parent, first_copy = directories[path[:-1]], draft.inode(copies.get(inode.number, 0))
            if first_copy and (first_copy.is_directory or len(first_copy.links) >= MAX_LINKS):
                raise IntegrityError("it links a directory twice, or a file too many times")
            name, existing = self._resolve_name(parent, path[-1], inode, now)
            fresh = inode._replace(number=numbering.next(draft), links=(), subdirectories=0, version=new_version())
            placed = existing or add_link(draft, first_copy or fresh, required(draft, parent), name, now)
            copies[inode.number] = directories[path] = placed.number
            if not first_copy:
                check_content(inode, extents := () if inode.is_directory else self.source.content(inode.number))
                objects |= {extent.source.object_id for extent in extents if isinstance(extent.source, Stored)}
                if extents:
                    draft.set_content(placed.number, extents)
        return objects

    def _resolve_name(self, parent: int, name: bytes, inode: Inode, now: int) -> tuple[bytes, Inode | None]:
        """Returns the name to use, and any existing directory to merge into. An existing file is removed."""
        existing = child_of(self.draft, parent, name)
        if existing and existing.is_directory != inode.is_directory:
            self.conflict_id = (self.conflict_id + 1) % 2**32
            return self._resolve_name(parent, conflict_name(name, self.conflict_id), inode, now)
        if existing and not existing.is_directory:
            remove_link(self.draft, existing, required(self.draft, parent), name, now)
            return name, None
        return name, existing


async def _publish(repository: Repository, base: Commit, draft: Draft, change: SealedChange, message: str) -> None:
    publisher = Publisher(repository, draft, base.head.revision, change.commit_id, repository.read_extent)
    await publisher.publish(repository.uploader(), message, job=change.job_id)


async def _fold(repository: Repository, commit_id: CommitId) -> None:
    # The base is read first, so that a change which another writer has already folded into it is no longer found.
    base = await repository.latest()
    change = await repository.ledger.sealed_change(repository.head_id, commit_id)
    prefix = repository.prefixes.open(change.sealed_prefix, change.path_prefix)
    reader = repository.isolated_reader(is_trusted=False)
    sealed = await reader.load(_as_first_commit(change.root, commit_id, change.head))
    source = Snapshot(reader.nodes, sealed.head.revision)
    draft = Draft(repository.snapshot(base))
    objects = await trio.to_thread.run_sync(_Copy(draft, source, int.from_bytes(commit_id[:4])).run, prefix)
    if not objects <= set(change.objects):
        raise IntegrityError("it names objects that it did not upload")
    try:
        for object_id in objects:
            repository.borrowed[object_id] = await reader.describe(object_id)
        await _publish(repository, base, draft, change, f"Fold in what job {change.job_id.hex()[:12]} wrote")
    finally:
        for object_id in objects:
            repository.borrowed.pop(object_id, None)


async def discard(repository: Repository, change: SealedChange) -> None:
    base = await repository.latest()
    message = f"Discard what job {change.job_id.hex()[:12]} wrote"
    await _publish(repository, base, Draft(repository.snapshot(base)), change, message)


async def catch_up(repository: Repository) -> Commit:
    """Returns the latest commit. An owner with write access first folds in sealed changes and signs the root pointer.

    A change that cannot be folded in stays on the ledger, and is named in `repository.fold_failures`.
    """
    commit = await repository.latest()
    if not await repository.acts_for_owner():
        return commit
    waiting = [each for each in repository.waiting_changes if each not in repository.fold_failures]
    for commit_id in waiting:
        try:
            await _fold(repository, commit_id)
        except NotFoundError:
            continue
        except (IntegrityError, DecodeError, InvalidError, ConflictError, CapacityError, AuthError) as error:
            log.warning("sealed change %s cannot be folded in: %s", commit_id, type(error).__name__)
            repository.fold_failures[commit_id] = str(error)
    if waiting:
        commit = await repository.latest()
    elif (
        commit.is_runner_commit and commit.number == repository.volume.commit_number > repository.pointer_commit_number
    ):
        await publish_pointer(repository, repository.state)
    return commit
