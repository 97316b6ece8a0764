"""The three-way merge of a draft into a tree that others have changed since the draft began.

- No content is dropped unless one side replaced or deleted the very version that the other still has.
- When both changed a file, theirs keeps the inode and ours becomes a new one.
- An edit or a move wins over a delete.
- Names and attributes merge one by one; where both moved one file, their move wins.
- `MergedTree` then makes the result a valid tree, and gives a conflict name to each file of ours whose name is taken.
- Our base may have been garbage-collected. If we only moved a file and its extent list is gone, it is kept with its
  bytes marked `Lost`.
"""

import random
import stat
from collections.abc import Sequence

from cbfs.errors import IntegrityError
from cbfs.immutable import immutable
from cbfs.manifest.collected_base import as_lost, ignoring_collected, known_content
from cbfs.manifest.draft import Change, Draft
from cbfs.manifest.extents import Extent, ExtentReader, Stored, chunks
from cbfs.manifest.inode import Inode, Link, Xattr
from cbfs.manifest.merged_tree import MergedTree
from cbfs.manifest.relocation import relocate
from cbfs.manifest.snapshot import View

_MAX_COMPARED_SIZE = 8 * 2**20


@immutable
class Merged:
    draft: Draft
    renumbered: dict[int, int]
    """New numbers of our inodes that became conflict copies, or joined an identical file or same-named directory."""
    lost: frozenset[int] = frozenset()
    """Files of the merged draft whose bytes were garbage-collected with our base."""


def merge(ours: Draft, theirs: View, read: ExtentReader, seed: bytes, earlier: dict[int, int] | None = None) -> Merged:
    """Merges `ours` into `theirs`. If our base was merged into `theirs`, `earlier` is that merge's renumbering."""
    return _Merge(ignoring_collected(ours), theirs, read, random.Random(seed)).run(earlier or {})


def _renumber(inode: Inode, numbers: dict[int, int]) -> Inode:
    links = sorted(Link(numbers.get(parent, parent), name) for parent, name in inode.links)
    return inode._replace(number=numbers.get(inode.number, inode.number), links=tuple(links))


def _merge_links(before: Inode, ours: Inode, theirs: Inode) -> tuple[Link, ...]:
    if ours.links == before.links or (len(ours.links) == len(theirs.links) == 1 and _both_moved(before, ours, theirs)):
        return theirs.links
    old, kept = set(before.links), set(ours.links)
    return tuple(sorted(set(theirs.links) - (old - kept) | (kept - old)))


def _both_moved(before: Inode, ours: Inode, theirs: Inode) -> bool:
    return ours.links[0] not in before.links and theirs.links[0] not in before.links


def _merge_xattrs(before: Inode, ours: Inode, theirs: Inode) -> tuple[Xattr, ...]:
    old, mine, merged = dict(before.xattrs), dict(ours.xattrs), dict(theirs.xattrs)
    for name in old.keys() - mine.keys():
        merged.pop(name, None)
    merged.update((name, value) for name, value in mine.items() if old.get(name) != value)
    return tuple(sorted(Xattr(*item) for item in merged.items()))


def merge_attributes(before: Inode, ours: Inode, theirs: Inode) -> Inode:
    def pick(old: int, mine: int, other: int) -> int:
        return other if mine == old else mine

    def pick_time(old: int, mine: int, other: int) -> int:
        return pick(old, mine, other) if old in (mine, other) else max(mine, other)

    return theirs._replace(
        mode=pick(before.mode, ours.mode, theirs.mode),
        uid=pick(before.uid, ours.uid, theirs.uid),
        gid=pick(before.gid, ours.gid, theirs.gid),
        atime_ns=pick_time(before.atime_ns, ours.atime_ns, theirs.atime_ns),
        mtime_ns=pick_time(before.mtime_ns, ours.mtime_ns, theirs.mtime_ns),
        ctime_ns=pick_time(before.ctime_ns, ours.ctime_ns, theirs.ctime_ns),
        links=_merge_links(before, ours, theirs),
        xattrs=_merge_xattrs(before, ours, theirs),
    )


class _Merge:
    def __init__(self, ours: Draft, theirs: View, read: ExtentReader, rng: random.Random) -> None:
        self._ours = ours
        self._theirs = theirs
        self._read = read
        self._lost: set[int] = set()
        self._tree = MergedTree(ours, theirs, rng, self._same_content)

    def run(self, earlier: dict[int, int]) -> Merged:
        renumbered = self._tree.renumbered
        renumbered.update(earlier)
        changes = sorted(self._ours.changes.items())
        for number, (before, _) in changes:
            if before is None and self._is_taken(number):
                self._take_new_number(number)
        numbers = dict(renumbered)
        for number, change in changes:
            before, after = self._translated(change, numbers) if numbers else change
            # Where two of our directories became one, the change to the first wins.
            if numbers.get(number, number) not in self._tree.inodes:
                self._merge_inode(number, before, after)
        return Merged(self._tree.finish(), renumbered, frozenset(self._lost))

    def _translated(self, change: Change, numbers: dict[int, int]) -> Change:
        before, after = (_renumber(inode, numbers) if inode else None for inode in change)
        is_renumbered = change.before and change.before.number in numbers
        if is_renumbered and before and (identical := self._theirs.inode(before.number)):
            # Our file may have been joined with an identical one of theirs, which has a different version.
            if after and after.version == before.version:
                after = after._replace(version=identical.version)
            before = before._replace(version=identical.version)
        return Change(before, after)

    def _is_taken(self, number: int) -> bool:
        """Whether they use this number. One that our base used too is being restored, and is free if still deleted."""
        if not self._theirs.has_used(number):
            return False
        return not self._ours.base.has_used(number) or self._theirs.inode(number) is not None

    def _take_new_number(self, number: int) -> int:
        new = self._tree.renumbered[number] = self._tree.new_number()
        return new

    def _merge_inode(self, number: int, before: Inode | None, ours: Inode | None) -> None:
        """Merges one inode. `number` is its number in our draft; `before` and `ours` carry its number in their tree."""
        theirs = self._theirs.inode(before.number) if before else None
        if before and theirs and ours:
            self._merge_versions(number, before, ours, theirs)
        elif before and theirs and theirs.version == before.version:
            left = tuple(link for link in theirs.links if link not in before.links)
            self._tree.inodes[theirs.number] = theirs._replace(links=left) if left else None
        elif ours and before and ours.version == before.version:
            if added := tuple(link for link in ours.links if link not in before.links):
                self._keep(ours._replace(links=added), number)
        elif ours:
            self._keep(ours, number)

    def _merge_versions(self, number: int, before: Inode, ours: Inode, theirs: Inode) -> None:
        merged = merge_attributes(before, ours, theirs)
        we_edited, they_edited = ours.version != before.version, theirs.version != before.version
        if we_edited and not they_edited:
            merged = merged._replace(size=ours.size, allocated=ours.allocated, version=ours.version)
            self._keep(merged._replace(links=merged.links or ours.links), number)
            self._follow_moved_bytes(number, before, theirs)
        elif we_edited and not self._same_content(ours, self._ours.content(number), theirs):
            self._keep(ours._replace(number=self._take_new_number(number)), number)
        else:
            if we_edited:
                self._tree.renumbered[number] = theirs.number
            # If each removed a different name, neither meant to remove the last.
            self._tree.inodes[theirs.number] = merged._replace(links=merged.links or theirs.links)

    def _keep(self, inode: Inode, our_number: int) -> None:
        if not inode.is_directory:
            if (extents := known_content(self._ours, our_number, inode)) is None:
                inode, extents = as_lost(inode)
                self._lost.add(inode.number)
            self._tree.contents[inode.number] = extents
        self._tree.inodes[inode.number] = inode

    def _follow_moved_bytes(self, our_number: int, before: Inode, theirs: Inode) -> None:
        """Points the ranges that we did not edit at their compacted copies, since the old packs will be deleted."""
        extents = self._tree.contents.get(theirs.number, ())
        if before.allocated and any(isinstance(extent.source, Stored) for extent in extents):
            old, new = self._ours.base.content(our_number), self._theirs.content(theirs.number)
            if list(old) != list(new):
                self._tree.contents[theirs.number] = relocate(extents, old, new)

    def _same_content(self, ours: Inode, extents: Sequence[Extent], theirs: Inode) -> bool:
        is_same_type = stat.S_IFMT(ours.mode) == stat.S_IFMT(theirs.mode)
        if not is_same_type or (ours.size, ours.device) != (theirs.size, theirs.device):
            return False
        other = self._theirs.content(theirs.number)
        if ours.version == theirs.version or list(extents) == list(other):
            return True
        if ours.size > _MAX_COMPARED_SIZE:
            return False
        pairs = zip(chunks(extents, ours.size, self._read), chunks(other, ours.size, self._read), strict=True)
        try:
            return all(mine == yours for mine, yours in pairs)
        except IntegrityError:
            return False
