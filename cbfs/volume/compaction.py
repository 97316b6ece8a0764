"""Rewriting the live bytes of sparse packs into full ones, so that the old packs can be collected.

No inode changes, so no file's time or version does, and a writer that is working meanwhile merges as usual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from cbfs.errors import ConflictError
from cbfs.ids import CommitId, ObjectId
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Stored
from cbfs.manifest.merge import Merged
from cbfs.manifest.snapshot import Snapshot
from cbfs.volume.catalog import CatalogEntry, Commit
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.packer import PackKind
from cbfs.volume.publish import publish_pointer
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import Uploader

MESSAGE = "Compact sparse packs"
_TOLERATED, _AIM = 0.12, 0.04
"""Dead bytes, as a share of the live ones."""

_LEAST_WORTH_FREEING = 32 * 1024
_SMALL_PACK, _MOST_SMALL_PACKS = 64 * 1024, 256
_MOST_MOVED_AT_ONCE = 2**30
_ATTEMPTS = 20


@dataclass(slots=True)
class Compaction:
    """`freed_bytes` come back when history no longer needs the old packs."""

    packs: int = 0
    moved_bytes: int = 0
    freed_bytes: int = 0


def _dead_bytes(entry: CatalogEntry) -> int:
    return max(0, entry.stored.descriptor.size_bytes - entry.live_bytes)


def choose(entries: list[CatalogEntry], live_bytes: int) -> list[CatalogEntry]:
    """The emptiest packs, until few enough dead bytes are left; and the small ones, if there are many."""
    dead, chosen, moved = sum(map(_dead_bytes, entries)), {}, 0
    small = [entry for entry in entries if entry.live_bytes < _SMALL_PACK]
    if len(small) > _MOST_SMALL_PACKS:
        chosen = {entry.stored.object_id: entry for entry in small[: _MOST_MOVED_AT_ONCE // _SMALL_PACK]}
    if dead > max(_LEAST_WORTH_FREEING, _TOLERATED * live_bytes):
        for entry in sorted(entries, key=lambda entry: entry.live_bytes / entry.stored.descriptor.size_bytes):
            if dead <= _AIM * live_bytes or moved >= _MOST_MOVED_AT_ONCE:
                break
            chosen[entry.stored.object_id] = entry
            dead, moved = dead - _dead_bytes(entry), moved + entry.live_bytes
    return list(chosen.values())


async def _candidates(repository: Repository, commit: Commit) -> tuple[list[CatalogEntry], int]:
    """A pack that a snapshot needs stays whatever is done, so copying out of it would only take more room."""
    entries = await trio.to_thread.run_sync(lambda: list(commit.objects(repository.nodes)))
    live_bytes = sum(entry.live_bytes for entry in entries)
    snapshots = await repository.ledger.snapshots(repository.volume.volume_id)
    if snapshots and choose(entries, live_bytes):
        newest = await repository.commit(max(snapshot.commit_number for snapshot in snapshots))
        repository.consult(newest)
        pinned = await trio.to_thread.run_sync(lambda: {e.stored.object_id for e in newest.objects(repository.nodes)})
        entries = [entry for entry in entries if entry.stored.object_id not in pinned]
    return entries, live_bytes


def _copy_out(
    repository: Repository,
    snapshot: Snapshot,
    packs: set[ObjectId],
    uploader: Uploader,
    progress: Callable[[int], None],
) -> dict[int, dict[Extent, list[Extent]]]:
    """Each pack is read once, in the order of the first file that is in it, so a file's pieces end up together."""
    by_pack: dict[ObjectId, list[tuple[int, Extent]]] = {}
    for number, extent in snapshot.all_extents():
        if isinstance(extent.source, Stored) and extent.source.object_id in packs:
            by_pack.setdefault(extent.source.object_id, []).append((number, extent))
    packer, copies = uploader.packer(PackKind.DATA), dict[int, dict[Extent, list[Extent]]]()
    for found in by_pack.values():
        shared: dict[Extent, list[Extent]] = {}
        for number, extent in found:
            trio.from_thread.check_cancelled()
            if extent not in shared:
                shared[extent] = packer.add_extents(extent.offset, repository.read_extent(extent))
                progress(extent.length)
            copies.setdefault(number, {})[extent] = shared[extent]
    packer.flush()
    return copies


def _moved(snapshot: Snapshot, copies: dict[int, dict[Extent, list[Extent]]]) -> Draft:
    """An extent that has been changed since it was copied stays where it is."""
    draft = Draft(snapshot)
    for number, copied in copies.items():
        if inode := snapshot.inode(number):
            extents: list[Extent] = []
            for extent in snapshot.content(number):
                for part in copied.get(extent, [extent]):
                    extent_lists.append(extents, part)
            draft.change(inode, inode)
            draft.set_content(number, extents)
    return draft


async def _compact_once(repository: Repository, report: Compaction, progress: Callable[[int], None]) -> bool:
    """Returns whether there may be more to do."""
    commit = await repository.latest()
    repository.consult(commit)
    chosen = choose(*await _candidates(repository, commit))
    if not chosen:
        return False
    packs, uploader = {entry.stored.object_id for entry in chosen}, repository.uploader()
    copies = await trio.to_thread.run_sync(
        _copy_out, repository, repository.snapshot(commit), packs, uploader, progress
    )
    for _ in range(_ATTEMPTS):
        parent = await repository.latest()
        draft = await trio.to_thread.run_sync(_moved, repository.snapshot(parent), copies)
        writer = CommitWriter(repository, uploader, parent, vacate=packs)
        if request := await trio.to_thread.run_sync(writer.write, Merged(draft, {}), CommitId.random(), MESSAGE):
            try:
                await publish_pointer(repository, await repository.submit(parent, request))
            except ConflictError:
                continue
        moved = sum(entry.live_bytes for entry in chosen)
        report.packs, report.moved_bytes = report.packs + len(chosen), report.moved_bytes + moved
        report.freed_bytes += sum(map(_dead_bytes, chosen))
        return moved >= _MOST_MOVED_AT_ONCE
    raise ConflictError("other writers kept committing first; try again when the volume is quieter")


async def compact(repository: Repository, progress: Callable[[int], None] = lambda _: None) -> Compaction:
    report = Compaction()
    while await _compact_once(repository, report, progress):
        pass
    return report
