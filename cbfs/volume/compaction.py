"""Rewriting the live bytes of sparse packs into full ones, so that the old packs can be garbage-collected.

No inode changes, so no file's time or version does, and a writer that is working meanwhile merges as usual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from cbfs.chain.quota import is_crowded
from cbfs.errors import ConflictError
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft
from cbfs.manifest.merge import Merged
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import CatalogEntry, Commit
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.heads import pinned_commits
from cbfs.volume.publish import publish_pointer
from cbfs.volume.repacking import MAX_MOVED_BYTES, copy_out, use_copies
from cbfs.volume.repository import Repository

MESSAGE = "Compact sparse packs"
_START_RATIO, _TARGET_RATIO = 0.12, 0.04
"""Compaction starts above the first ratio of dead to live bytes, and stops at the second."""

_MIN_DEAD_BYTES, _MIN_DEAD_BYTES_NEAR_QUOTA = 32 * 1024, 8 * 1024
_SMALL_PACK, _MAX_SMALL_PACKS = 64 * 1024, 256
_ATTEMPTS = 20


@dataclass(slots=True)
class Compaction:
    """The result of a compaction. `freed_bytes` are released once history no longer needs the old packs."""

    packs: int = 0
    moved_bytes: int = 0
    freed_bytes: int = 0


def _dead_bytes(entry: CatalogEntry) -> int:
    return max(0, entry.stored.descriptor.size_bytes - entry.live_bytes)


def choose(entries: list[CatalogEntry], live_bytes: int, *, near_quota: bool = False) -> list[CatalogEntry]:
    """Chooses the emptiest packs until few enough dead bytes remain, and also the small packs if there are many."""
    dead, chosen, moved = sum(map(_dead_bytes, entries)), {}, 0
    small = [entry for entry in entries if entry.live_bytes < _SMALL_PACK]
    if len(small) > _MAX_SMALL_PACKS:
        chosen = {entry.stored.object_id: entry for entry in small[: MAX_MOVED_BYTES // _SMALL_PACK]}
    if dead > max(_MIN_DEAD_BYTES_NEAR_QUOTA if near_quota else _MIN_DEAD_BYTES, _START_RATIO * live_bytes):
        for entry in sorted(entries, key=lambda entry: entry.live_bytes / entry.stored.descriptor.size_bytes):
            if dead <= _TARGET_RATIO * live_bytes or moved >= MAX_MOVED_BYTES:
                break
            chosen[entry.stored.object_id] = entry
            dead, moved = dead - _dead_bytes(entry), moved + entry.live_bytes
    return list(chosen.values())


async def _candidates(repository: Repository, commit: Commit) -> tuple[list[CatalogEntry], int]:
    """Returns the packs that may be compacted, and the commit's live bytes.

    A pack that a snapshot or a fork needs is kept anyway, so copying from it would only use more space. It does count
    against the quota, though, so it is still compacted when the volume is nearly full.
    """
    entries = await repository.objects(commit)
    live_bytes = sum(entry.live_bytes for entry in entries)
    if not is_crowded(repository.state) and choose(entries, live_bytes):
        for head, kept in await pinned_commits(repository):
            pinned = {entry.stored.object_id for entry in await head.objects(kept)}
            entries = [entry for entry in entries if entry.stored.object_id not in pinned]
    return entries, live_bytes


async def _compact_once(repository: Repository, report: Compaction, progress: Callable[[int], None]) -> bool:
    """Returns whether there may be more to do."""
    commit = await repository.latest()
    chosen = choose(*await _candidates(repository, commit), near_quota=is_crowded(repository.state))
    if not chosen:
        return False
    packs, uploader = {entry.stored.object_id for entry in chosen}, repository.uploader()
    extents = repository.snapshot(commit).all_extents()
    copies = await trio.to_thread.run_sync(copy_out, repository, extents, packs, uploader, progress)
    for _ in range(_ATTEMPTS):
        parent = await repository.latest()
        draft = await trio.to_thread.run_sync(use_copies, Draft(repository.snapshot(parent)), copies)
        writer = CommitWriter(repository, uploader, parent, vacate=packs)
        merged, commit_id = Merged(draft, {}), CommitId.random()
        if request := await trio.to_thread.run_sync(writer.write, merged, commit_id, MESSAGE, Action.COMPACTION):
            try:
                await publish_pointer(repository, await repository.submit(parent, request))
            except ConflictError:
                continue
        moved = sum(entry.live_bytes for entry in chosen)
        report.packs, report.moved_bytes = report.packs + len(chosen), report.moved_bytes + moved
        report.freed_bytes += sum(map(_dead_bytes, chosen))
        return moved >= MAX_MOVED_BYTES
    raise ConflictError("other writers kept committing first; try again when the volume is quieter")


async def compact(repository: Repository, progress: Callable[[int], None] = lambda _: None) -> Compaction:
    report = Compaction()
    while await _compact_once(repository, report, progress):
        pass
    return report
