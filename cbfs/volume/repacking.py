"""Copying the live bytes out of sparse packs. Runs in a worker thread."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import trio

from cbfs.chain.requests import CommitManifest
from cbfs.ids import ObjectId
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Stored, joined
from cbfs.manifest.merge import Merged
from cbfs.volume.catalog import Commit
from cbfs.volume.packer import PackKind
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import Uploader

Copies = dict[int, dict[Extent, list[Extent]]]
"""By inode: where each extent has been copied to."""

MAX_MOVED_BYTES = 2**30
_FULL_ENOUGH = 15 / 16


def copy_out(
    repository: Repository,
    extents: Iterable[tuple[int, Extent]],
    packs: set[ObjectId],
    uploader: Uploader,
    progress: Callable[[int], None] = lambda _: None,
) -> Copies:
    """Copies the extents in `packs`. Each pack is read once, in file order, so that a file's pieces stay together."""
    by_pack: dict[ObjectId, list[tuple[int, Extent]]] = {}
    for number, extent in extents:
        if isinstance(extent.source, Stored) and extent.source.object_id in packs:
            by_pack.setdefault(extent.source.object_id, []).append((number, extent))
    packer, copies = uploader.packer(PackKind.DATA), Copies()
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


def use_copies(draft: Draft, copies: Copies) -> Draft:
    """Points the draft's extents at their copies. An extent that changed after it was copied is left alone."""
    for number, copied in copies.items():
        if inode := draft.inode(number):
            extents = joined(part for extent in draft.content(number) for part in copied.get(extent, [extent]))
            draft.change(inode, inode)
            draft.set_content(number, extents)
    return draft


def repacked(
    repository: Repository, uploader: Uploader, parent: Commit, merged: Merged, refused: CommitManifest
) -> tuple[Merged, set[ObjectId]] | None:
    """Adds a compaction to an over-quota change. Returns it and the packs to vacate, or None if it cannot fit.

    Compacting beforehand would not work. The change would revive the old packs that it references, and even a deletion
    adds manifest nodes, for which a volume that is full of live bytes has no room.
    """
    state, snapshot = repository.state, repository.snapshot(parent)
    limit = max(state.max_size_bytes, state.volume.raw_size_bytes)
    uploaded = sum(added.ciphertext_size for added in refused.uploaded)
    if not refused.revived and state.volume.raw_size_bytes + uploaded <= limit:
        # It was refused for something else, such as a fee.
        return None
    draft = Draft(snapshot)
    draft.absorb(merged.draft)

    def extents() -> Iterator[tuple[int, Extent]]:
        for number, extent in snapshot.all_extents():
            if number not in draft.contents and (number not in draft.changes or draft.inode(number)):
                yield number, extent
        yield from ((number, extent) for number, content in draft.contents.items() for extent in content)

    live = Counter[ObjectId]()
    for _, extent in extents():
        if isinstance(extent.source, Stored):
            live[extent.source.object_id] += extent.length
    descriptors = {each: trio.from_thread.run(repository.describe, each).descriptor for each in live}
    sizes = {each: descriptor.ciphertext_size for each, descriptor in descriptors.items()}
    new_metadata = sum(added.ciphertext_size for added in refused.uploaded if added.object_id not in live)
    if sum(min(live[each], sizes[each]) for each in live) + new_metadata > limit:
        return None

    entries = parent.objects(repository.nodes)
    metadata = [each for each in entries if each.stored.descriptor.object_path != PackKind.DATA]
    size = sum(sizes.values()) + new_metadata + sum(each.live_bytes for each in metadata)
    packs, moved = set[ObjectId](), 0
    with_dead_bytes = (each for each in live if live[each] < descriptors[each].size_bytes)
    for pack in sorted(with_dead_bytes, key=lambda each: live[each] / sizes[each]):
        if size <= limit and (live[pack] >= _FULL_ENOUGH * sizes[pack] or moved >= MAX_MOVED_BYTES):
            break
        packs.add(pack)
        size, moved = size - sizes[pack] + live[pack], moved + live[pack]
    use_copies(draft, copy_out(repository, extents(), packs, uploader))
    return replace(merged, draft=draft), {each.stored.object_id for each in metadata}
