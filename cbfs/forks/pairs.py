"""What one tree changed since another, as pairs of the old and the new entry. Only what changed is read.

A directory is followed by its inode, or by its name if it was removed and made again. A file is followed by its name
first, because editors and git save by putting a new inode in the old one's place, and by its inode if the name is gone.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cbfs.manifest.inode import ROOT, Inode, Link
from cbfs.manifest.links import child_of, required
from cbfs.manifest.paths import Names, PathCache
from cbfs.manifest.snapshot import Snapshot, View

ROOT_LINK = Link(0, b"")


class Entry(NamedTuple):
    """One name of an inode."""

    path: Names
    link: Link
    inode: Inode


class Pair(NamedTuple):
    """`is_moved` is false for an entry that only went along with a directory above it."""

    old: Entry | None
    new: Entry | None
    is_moved: bool = False

    @property
    def entries(self) -> list[Entry]:
        """The new one first."""
        return [entry for entry in (self.new, self.old) if entry]

    @property
    def path(self) -> Names:
        return self.entries[0].path

    @property
    def is_directory(self) -> bool:
        return self.entries[0].inode.is_directory


class TreeChanges(NamedTuple):
    """`remade` gives the old number of each directory that was removed and made again, and `successors` the new."""

    old: View
    new: View
    pairs: list[Pair]
    remade: Mapping[int, int]
    successors: Mapping[int, int]

    def earlier(self, directory: int) -> Inode | None:
        """Returns the old version of a directory of the new tree."""
        inode = self.old.inode(self.remade.get(directory, directory))
        return inode if inode and inode.is_directory else None

    def later(self, directory: int) -> Inode | None:
        """Returns the new version of a directory of the old tree."""
        inode = self.new.inode(self.successors.get(directory, directory))
        return inode if inode and inode.is_directory else None

    def undoing(self, pairs: Iterable[Pair]) -> "TreeChanges":
        """Returns the changes that take these pairs back."""
        opposite = [Pair(pair.new, pair.old, pair.is_moved) for pair in pairs]
        return TreeChanges(self.new, self.old, opposite, self.successors, self.remade)


def attributes(inode: Inode) -> object:
    return inode.mode, inode.uid, inode.gid, inode.xattrs


def _remade_directories(old: View, new: View, added: dict[int, Inode]) -> dict[int, int]:
    remade, seen = dict[int, int](), set[int]()
    for directory in added.values():
        trail = []
        while directory.number in added and directory.number not in seen:
            seen.add(directory.number)
            trail.append(directory)
            directory = required(new, directory.links[0].parent)
        for directory in reversed(trail):
            parent, name = directory.links[0]
            if parent in remade or parent not in added:
                before = child_of(old, remade.get(parent, parent), name)
                if before and before.is_directory and new.inode(before.number) is None:
                    remade[directory.number] = before.number
    return remade


def _entries(inode: Inode | None, paths: PathCache) -> list[Entry]:
    if inode and inode.number == ROOT:
        return [Entry((), ROOT_LINK, inode)]
    return [Entry(tuple(paths.of(link).split(b"/")), link, inode) for link in inode.links] if inode else []


def _is_change(pair: Pair) -> bool:
    """Changed times alone are none."""
    if pair.old is None or pair.new is None or pair.is_moved:
        return True
    old, new = pair.old.inode, pair.new.inode
    return attributes(old) != attributes(new) or (not old.is_directory and old.version != new.version)


def tree_changes(old: Snapshot, new: Snapshot) -> TreeChanges:
    changed = list(old.changed_inodes(new))
    remade = _remade_directories(
        old, new, {now.number: now for was, now in changed if not was and now and now.is_directory}
    )
    old_paths, new_paths = PathCache(old), PathCache(new)

    def place(entry: Entry) -> Link:
        return Link(remade.get(entry.link.parent, entry.link.parent), entry.link.name)

    def first_key(entry: Entry) -> object:
        return remade.get(entry.inode.number, entry.inode.number) if entry.inode.is_directory else place(entry)

    unmatched = {first_key(entry): entry for was, _ in changed for entry in _entries(was, old_paths)}
    matched = [(unmatched.pop(first_key(each), None), each) for _, now in changed for each in _entries(now, new_paths)]
    by_inode: dict[tuple[int, bool], list[Entry]] = {}
    for entry in unmatched.values():
        by_inode.setdefault((entry.inode.number, entry.inode.is_directory), []).append(entry)
    pairs = []
    for before, after in matched:
        if before is None and (left := by_inode.get((after.inode.number, after.inode.is_directory))):
            before = left.pop()
        pairs.append(Pair(before, after, before is not None and before.link != place(after)))
    pairs += [Pair(entry, None) for entries in by_inode.values() for entry in entries]
    pairs = sorted(filter(_is_change, pairs), key=lambda pair: pair.path)
    return TreeChanges(old, new, pairs, remade, {was: now for now, was in remade.items()})
