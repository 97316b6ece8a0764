"""Rebasing a live mount onto a newer commit, keeping the changes made since its last batch on top."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cbfs.codec import U64
from cbfs.immutable import immutable
from cbfs.manifest.collected_base import as_lost, ignoring_collected, known_content, lost_paths
from cbfs.manifest.draft import Draft, EmptyView
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import ROOT, Inode, Link, new_version
from cbfs.manifest.links import required
from cbfs.manifest.merge import merge
from cbfs.manifest.numbers import Renumbering
from cbfs.manifest.relocation import relocate
from cbfs.manifest.snapshot import Revision, Snapshot
from mount.fs.tree import Stale, Tree

LOST_DATA = "its data was collected while this mount was away, and reads as an I/O error"
_PRIVATE_NUMBERS = 2**62


class Difference(NamedTuple):
    """How an inode differs between two views: `names` are those gained or lost, and `old_size` is set if it changed."""

    number: U64
    content_changed: bool
    old_size: U64 | None
    names: tuple[Link, ...]

    @classmethod
    def between(cls, number: int, old: Inode | None, new: Inode | None) -> "Difference":
        names = set(old.links if old else ()) ^ set(new.links if new else ())
        old_size = old.size if old and new and old.size != new.size else None
        return cls(number, bool(new and (old is None or old.version != new.version)), old_size, tuple(names))


@immutable
class Update:
    """A commit to rebase onto. It includes the frozen batch, if there is one.

    `merged` means that it also includes other writers' changes, and `differences` are their effect on our view.
    """

    revision: Revision
    merged: bool
    renumbered: tuple[Renumbering, ...]
    differences: tuple[Difference, ...]


def rebase(tree: Tree, update: Update) -> None:
    state = tree.state
    snapshot = Snapshot(state.snapshot.nodes, update.revision)
    renumbered = dict(update.renumbered)
    relocated = _relocated(state.draft, state.frozen.draft, renumbered, snapshot) if state.frozen else {}
    if not update.merged:
        state.draft.contents.update(relocated)
        state.replace(snapshot, state.draft)
        return

    shown = ignoring_collected(state.draft)
    ours = Draft(shown.base)
    ours.absorb(state.draft)
    ours.contents.update(relocated)
    merged = merge(ours, snapshot, tree.read_extent, os.urandom(16), renumbered)
    final = merged.renumbered
    differences = [*update.differences, *_differences(shown, merged.draft)]
    # The kernel's id follows a renumbered inode, so the names that led to it must be looked up again.
    differences += [Difference.between(old, shown.inode(old), None) for old, new in final.items() if old != new]
    vanished = _vanished_open_files(tree, shown, merged.draft, final)
    returned = _returning_orphans(tree, merged.draft)
    lost = lost_paths(merged.draft, merged.lost)

    state.replace(snapshot, merged.draft)
    for path in lost:
        state.report_damage(LOST_DATA, path, is_loss=True)
    for number, past in vanished.items():
        state.orphans.change(None, required(past, number)._replace(links=()))
        state.orphans.set_content(number, past.content(number))
        tree.deleted_elsewhere[number] = past
    final |= {number: _renumber_orphan(tree, number) for number in returned}
    _invalidate(tree, differences, final)


def _relocated(later: Draft, batch: Draft, renumbered: dict[int, int], snapshot: Snapshot) -> dict[int, list[Extent]]:
    """Points files that changed again after the freeze at the batch's uploaded objects, instead of the spool."""
    result = {}
    for number in later.contents.keys() & batch.contents.keys():
        committed = snapshot.inode(renumbered.get(number, number))
        # After a long absence the commit is a later one than the batch's, and others may have edited the file since.
        if committed and (number in renumbered or committed.version == required(batch, number).version):
            sent, stored = batch.contents[number], snapshot.content(committed.number)
            result[number] = list(relocate(later.contents[number], sent, stored))
    return result


def _differences(old: Draft, new: Draft) -> Iterable[Difference]:
    for number in old.changes.keys() | new.changes.keys():
        if (was := old.inode(number)) != (now := new.inode(number)):
            yield Difference.between(number, was, now)


def _vanished_open_files(tree: Tree, old: Draft, new: Draft, renumbered: dict[int, int]) -> dict[int, Draft]:
    vanished = {}
    for number in map(tree.identities.number, tree.open_counts):
        if number not in renumbered and new.inode(number) is None and (inode := old.inode(number)):
            past = vanished[number] = Draft(EmptyView())
            extents = known_content(old, number, inode)
            if extents is None:
                inode, extents = as_lost(inode)
            ancestry = [inode]
            for member in ancestry:
                if past.inode(member.number) is None:
                    past.change(None, member)
                    parents = (old.inode(link.parent) for link in member.links if link.parent != ROOT)
                    ancestry += filter(None, parents)
            past.set_content(number, extents)
    return vanished


def _returning_orphans(tree: Tree, new: Draft) -> list[int]:
    return [number for number in tree.state.orphans.changes if number < _PRIVATE_NUMBERS and new.inode(number)]


def _renumber_orphan(tree: Tree, number: int) -> int:
    """Renumbers an open, unlinked file whose number a restore or a merge has brought back, so it stays unlinked."""
    orphans = tree.state.orphans
    inode, content = required(orphans, number), orphans.content(number)
    private = _PRIVATE_NUMBERS + new_version() % _PRIVATE_NUMBERS
    orphans.change(inode, None)
    orphans.change(None, inode._replace(number=private))
    orphans.set_content(private, content)
    if past := tree.deleted_elsewhere.pop(number, None):
        # A later write must still not be lost, so it would bring the file back as a separate inode.
        deleted = required(past, number)
        past.change(deleted, None)
        past.change(None, deleted._replace(number=private))
        tree.deleted_elsewhere[private] = past
    return private


def revive(tree: Tree, number: int) -> int:
    """Restores an open file that was deleted elsewhere and is being written here, since an edit wins over a delete."""
    state, past = tree.state, tree.deleted_elsewhere[number]
    orphan = required(state.orphans, number)
    new_number = tree.numbering.next(state.draft)
    ours = Draft(past)
    ours.change(None, orphan._replace(number=new_number, links=required(past, number).links))
    ours.set_content(new_number, state.orphans.content(number))
    merged = merge(ours, state.draft, tree.read_extent, os.urandom(16))
    differences = [Difference.between(changed, *change) for changed, change in merged.draft.changes.items()]
    returned = _returning_orphans(tree, merged.draft)
    state.draft.absorb(merged.draft)
    state.orphans.change(orphan, None)
    del tree.deleted_elsewhere[number]
    new_number = merged.renumbered.get(new_number, new_number)
    _invalidate(tree, differences, {number: new_number} | {each: _renumber_orphan(tree, each) for each in returned})
    return new_number


def _invalidate(tree: Tree, differences: Sequence[Difference], renumbered: dict[int, int]) -> None:
    stale = Stale()
    identities = tree.identities
    tree.on_renumbered(renumbered)
    # A name or an inode may be known to the kernel by its old number or by its new one.
    for is_redirected in (False, True) if renumbered else (True,):
        if is_redirected:
            stale.attributes.update(identities.redirect(renumbered))
        for number, content_changed, old_size, names in differences:
            if old_size is not None and is_redirected:
                for held in identities.held_ids(number):
                    tree.stale_sizes.setdefault(held, set()).add(old_size)
            (stale.contents if content_changed else stale.attributes).update(identities.held_ids(number))
            stale.names.update((held, name) for parent, name in names for held in identities.held_ids(parent))
            stale.moved.update(identities.held_ids(number) if names else ())
    tree.on_stale(stale)


def view_differences(base: Snapshot, ours: Draft, new: Snapshot) -> tuple[Difference, ...]:
    """How `new` differs from what the mount showed, which was `ours` over `base`."""
    found = []
    for old, now in base.changed_inodes(new):
        if (inode := old or now) and inode.number not in ours.changes:
            found.append(Difference.between(inode.number, old, now))
    for number, (_, shown) in ours.changes.items():
        if shown != (now := new.inode(number)):
            found.append(Difference.between(number, shown, now))
    return tuple(found)
