"""Validating one runner commit, by rebuilding it from the inodes that it changed. Runs in a worker thread.

Staying inside the prefix is not enough. A commit rewrites nodes and counts that other files depend on, so those must be
exactly what an honest writer would have made.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from cbfs.chain.attachments import RunnerCommit
from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.manifest import layout
from cbfs.manifest.confinement import check_confined
from cbfs.manifest.draft import Draft
from cbfs.manifest.items import item_changes
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.tree.comparison import compare, produces_root
from cbfs.tree.nodes import Nodes
from cbfs.volume import catalog
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import CatalogEntry, Commit

_Entries = Mapping[ObjectId, CatalogEntry | None]


def _rebuild_draft(base: Snapshot, items: Mapping[bytes, bytes | None]) -> Draft:
    """Rebuilds a draft from changed manifest items. Only inodes and extents are used; directory entries are derived."""
    inodes, spans = dict[int, bytes | None](), dict[int, dict[bytes, bytes | None]]()
    for key, value in items.items():
        number, kind = layout.split_prefix(key)
        if kind == layout.INODE:
            inodes[number] = value
        elif kind == layout.SPAN:
            spans.setdefault(number, {})[key] = value
    draft = Draft(base)
    for number in inodes.keys() | spans.keys():
        before = after = base.inode(number)
        if number in inodes:
            after = layout.INODE_VALUE.load(value) if (value := inodes[number]) is not None else None
        if (inode := after or before) is None or inode.number != number:
            raise IntegrityError(f"it has items for inode {number}, but not the inode itself")
        draft.change(before, after)
        if after and number in spans:
            values = filter(None, (value for _, value in sorted((base.spans(number) | spans[number]).items())))
            draft.set_content(number, [extent for value in values for extent in layout.span_extents(value)])
    return draft


def _recount(old: _Entries, new: _Entries, gains: Counter[ObjectId]) -> tuple[set[ObjectId], set[ObjectId]]:
    """Checks the catalog's live byte counts against `gains`, and returns the objects added and removed."""
    for object_id in old.keys() | new.keys() | gains.keys():
        was, now = old.get(object_id), new.get(object_id)
        is_described = now is None or (now.stored == was.stored if was else now.stored.object_id == object_id)
        if (now.live_bytes if now else 0) != (was.live_bytes if was else 0) + gains[object_id] or not is_described:
            raise IntegrityError(f"its catalog is wrong about object {object_id}")
    before, after = ({key for key, entry in entries.items() if entry} for entries in (old, new))
    return after - before, before - after


def inspect(old_nodes: Nodes, old: Commit, new_nodes: Nodes, new: Commit, made: RunnerCommit, prefix: Names) -> None:
    """Raises AuthError if the commit writes outside the prefix, and IntegrityError or DecodeError if malformed."""
    if new.authorship and (new.authorship.job, new.authorship.action) != (made.job_id, Action.EDIT):
        raise IntegrityError("it claims to be something other than an edit by its job")
    was, now = old.head.revision, new.head.revision
    base, manifest = Snapshot(old_nodes, was), compare(old_nodes, was.tree, new_nodes, now.tree)
    draft = _rebuild_draft(base, manifest.items)
    check_confined(draft, prefix)
    changes = item_changes(draft, base)
    if not produces_root(old_nodes, was.tree, changes.items, layout.FANOUT_BITS, now.tree):
        raise IntegrityError("its manifest does not match its inodes")
    if replace(draft.next_revision(was, now.tree), commit_number=now.commit_number) != now:
        raise IntegrityError("its totals do not match its inodes")

    listed = compare(old_nodes, old.head.catalog, new_nodes, new.head.catalog)
    if not produces_root(old_nodes, old.head.catalog, listed.items, catalog.FANOUT_BITS, new.head.catalog):
        raise IntegrityError("its catalog is not a well-formed tree")
    changes.live_bytes.update(manifest.live_bytes)
    before = {key: old.catalog_entry(old_nodes, key) for key in {*map(ObjectId, listed.items), *changes.live_bytes}}
    after = before | {
        ObjectId(key): catalog.ENTRY.load(value) if value is not None else None for key, value in listed.items.items()
    }
    for pieces, sign in ((old.head.renumbering, -1), (new.head.renumbering, 1)):
        for piece in pieces:
            listed.live_bytes[piece.object_id] += sign * piece.length
    objects = _recount(before, after, changes.live_bytes)
    packs = _recount(old.catalog_packs(), new.catalog_packs(), listed.live_bytes)
    if (objects[0] | packs[0], objects[1] | packs[1]) != (set(made.gained), set(made.lost)):
        raise IntegrityError("the objects that it told the ledger to keep and release do not match its catalog")
