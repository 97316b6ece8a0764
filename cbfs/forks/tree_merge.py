"""The three-way merge of a source tree's changes into a target, by path and by line.

It differs from the merge between mounts, which must always succeed and so makes conflict copies. This one reports
conflicts, and settles each as `resolve` says. With no `resolve` it goes on as for markers, so as to find them all.
"""

import stat
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

from cbfs.forks.contents import Version, is_same_content, merge_lines
from cbfs.forks.pairs import Entry, Pair, TreeChanges, attributes
from cbfs.forks.results import ConflictKind, Resolution
from cbfs.forks.target import Found, TargetTree
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader, inline
from cbfs.manifest.inode import ROOT, Inode, Link, new_version
from cbfs.manifest.links import child_of, required
from cbfs.manifest.merge import merge_attributes
from cbfs.manifest.paths import Names, path_of


@dataclass(frozen=True, slots=True)
class Rules:
    read: ExtentReader
    resolve: Resolution | None = None
    labels: tuple[str, str] = ("ours", "theirs")
    is_minor: Callable[[Names, bool], bool] = lambda path, is_directory: False
    """Whether the target just keeps its own version of this path if both sides changed it, as for build outputs."""
    mtime: Callable[[Names, Inode], int] = lambda path, inode: inode.mtime_ns
    """The time that a file gets when it is brought."""


@dataclass(slots=True)
class Outcome:
    changed: list[Pair] = field(default_factory=list)
    passed_over: list[Pair] = field(default_factory=list)
    conflicts: dict[Names, ConflictKind] = field(default_factory=dict)


class PassOver(Exception):
    """The pair is left for a later merge. It is raised before anything of the pair has been applied."""


class TreeMerge:
    def __init__(self, changes: TreeChanges, tree: TargetTree, rules: Rules) -> None:
        self.outcome = Outcome()
        self._changes = changes
        self._tree = tree
        self._rules = rules
        self._merged_lines: set[tuple[int, int]] = set()

    def run(self, pairs: Iterable[Pair]) -> None:
        """First everything that leaves a name does so, and then everything that takes one, parents first."""
        tree, arrivals, claimed = self._tree, list[tuple[Pair, Found | None, Link | None]](), set[Link]()
        located = [(pair, tree.locate(pair.old) if pair.old else None) for pair in pairs]
        # Where the target moved one file over another, both lead to that name, and it belongs to the moved one.
        for pair, found in sorted(located, key=lambda each: not (each[1] and each[1].is_moved)):
            found = None if found is None or found.link in claimed else found
            claimed.update([found.link] if found else [])
            try:
                if pair.new:
                    arrivals.append((pair, found, self._change_in_place(pair, pair.new, found)))
                elif pair.old and found and not pair.is_directory:
                    self._remove_file(pair, pair.old, found)
            except PassOver:
                self.outcome.passed_over.append(pair)
        removed = [(pair, found) for pair, found in located if pair.new is None and pair.is_directory and found]
        for pair, found in sorted(removed, key=lambda each: each[0].path, reverse=True):
            self._remove_directory(pair, found)
        for pair, found, aside in sorted(arrivals, key=lambda each: each[0].path):
            try:
                if pair.new and found and aside:
                    self._finish_move(pair, pair.new, found, aside)
                elif pair.new and not found:
                    self._add(pair, pair.new)
            except PassOver:
                self.outcome.passed_over.append(pair)

    def settle(self, path: Names, is_directory: bool, kind: ConflictKind) -> Resolution:
        """Notes a conflict, and returns how to settle it."""
        resolve = self._rules.resolve or "markers"
        if resolve == "markers" and self._rules.is_minor(path, is_directory):
            raise PassOver
        self.outcome.conflicts.setdefault(path, kind)
        return resolve

    def _is_same(self, first: Version, second: Version) -> bool:
        return is_same_content(first, second, self._rules.read)

    def _is_edited(self, old: Entry, version: Version) -> bool:
        return not self._is_same(Version(self._changes.old, old.inode), version)

    def _remove_file(self, pair: Pair, old: Entry, found: Found) -> None:
        is_changed = found.is_moved or self._is_edited(old, Version(self._tree.before, found.inode))
        if not is_changed or self.settle(old.path, False, ConflictKind.DELETED) == "theirs":
            self._tree.unlink(found.link)
            self.outcome.changed.append(pair)

    def _remove_directory(self, pair: Pair, found: Found) -> None:
        """As in git, a directory stays if the target has put something in it."""
        directory = self._tree.draft.inode(found.inode.number)
        if directory and not any(self._tree.draft.children(directory.number)):
            self._tree.unlink(directory.links[0])
            self.outcome.changed.append(pair)

    def _change_in_place(self, pair: Pair, new: Entry, found: Found | None) -> Link | None:
        """Merges content and attributes. If the entry is to move as well, it returns where it has been set aside."""
        if found is None:
            return None
        moves = pair.is_moved
        if moves and found.is_moved:
            home = self._tree.counterpart(new.link.parent)
            is_same_move = home is not None and found.link == (home.number, new.link.name)
            moves = not is_same_move and self.settle(new.path, pair.is_directory, ConflictKind.MOVED) == "theirs"
        if self._merge_inode(pair.old, new, found.link, found.inode) or moves:
            self.outcome.changed.append(pair)
        return self._tree.set_aside(found.link) if moves else None

    def _merge_inode(self, old: Entry | None, new: Entry, link: Link, ours: Inode) -> bool:
        """Returns whether it changed anything."""
        before = old.inode if old else ours
        merged = merge_attributes(before, new.inode, ours)._replace(mtime_ns=ours.mtime_ns, atime_ns=ours.atime_ns)
        if not ours.is_directory:
            # The type goes with the content, not with the permissions.
            merged = merged._replace(mode=stat.S_IFMT(ours.mode) | stat.S_IMODE(merged.mode))
            mine, theirs = Version(self._tree.before, ours), Version(self._changes.new, new.inode)
            if old and old.inode.version == ours.version != new.inode.version:
                return self._take(new, link, merged)
            if (old is None or self._is_edited(old, theirs)) and not self._is_same(mine, theirs):
                if old and not self._is_edited(old, mine):
                    return self._take(new, link, merged)
                return self._merge_content(old, new, link, merged)
        return self._set_attributes(ours, merged)

    def _set_attributes(self, ours: Inode, merged: Inode) -> bool:
        current = self._tree.draft.inode(ours.number)
        if current is None or attributes(merged) == attributes(ours):
            return False
        self._tree.update(current._replace(mode=merged.mode, uid=merged.uid, gid=merged.gid, xattrs=merged.xattrs))
        return True

    def _timed(self, path: Names, inode: Inode) -> Inode:
        return inode if inode.is_directory else inode._replace(mtime_ns=self._rules.mtime(path, inode))

    def _take(self, new: Entry, link: Link, merged: Inode) -> bool:
        """Takes the source's content: into the same inode if the source edited in place, and otherwise as a new one."""
        taken = self._timed(new.path, new.inode)
        if is_same_type := stat.S_IFMT(merged.mode) == stat.S_IFMT(taken.mode):
            taken = taken._replace(mode=merged.mode, uid=merged.uid, gid=merged.gid, xattrs=merged.xattrs)
        if is_same_type and taken.number == merged.number:
            self._tree.update(taken, self._changes.new.content(taken.number))
        else:
            self._tree.unlink(link)
            self._tree.bring(taken, link)
        return True

    def _merge_content(self, old: Entry | None, new: Entry, link: Link, merged: Inode) -> bool:
        rules, tree = self._rules, self._tree
        ours = tree.before.inode(merged.number) or merged
        # A file with several names comes here once for each.
        if (key := (ours.number, new.inode.number)) in self._merged_lines:
            return True
        base = Version(self._changes.old, old.inode) if old else None
        versions = base, Version(tree.before, ours), Version(self._changes.new, new.inode)
        # Lines of two builds' outputs would make a file that neither build made.
        is_output = rules.is_minor(new.path[:-1], True) and rules.is_minor(new.path, False)
        text = None if is_output else merge_lines(*versions, rules.read, rules.labels, None)
        if text is None or text.conflicts:
            resolve = self.settle(new.path, False, ConflictKind.LINES if text else ConflictKind.CONTENT)
            favour: Literal["ours", "theirs"] | None = None if resolve == "markers" else resolve
            text = merge_lines(*versions, rules.read, rules.labels, favour) if text and favour else text
            if text is None and resolve == "theirs":
                return self._take(new, link, merged)
            if text is None and resolve == "markers":
                tree.bring(self._timed(new.path, new.inode), tree.conflict_link(link))
            if text is None:
                return resolve == "markers"
        if len(text.data) == ours.size and text.data == versions[1].read(rules.read, ours.size):
            return self._set_attributes(ours, merged)
        self._merged_lines.add(key)
        size = len(text.data)
        merged = merged._replace(size=size, allocated=size, version=new_version(), mtime_ns=tree.now_ns)
        tree.update(merged, inline(text.data))
        return True

    def _free_link(self, path: Names, is_directory: bool, link: Link) -> Link | None:
        """Returns the name that an arriving entry gets, or None if the target's entry wins."""
        if (there := child_of(self._tree.draft, *link)) is None:
            return link
        resolve = self.settle(path, is_directory, ConflictKind.NAME)
        if resolve == "theirs":
            # A directory, or a file that this merge has changed, holds more than what the conflict is about.
            if there.is_directory or there.number in self._tree.draft.changes:
                self._tree.move(link, self._tree.conflict_link(link))
            self._tree.unlink(link)
            return link
        return self._tree.conflict_link(link) if resolve == "markers" else None

    def place(self, path: Names, inode: Inode, link: Link) -> int | None:
        """Brings one of the source's inodes, and returns its number. A directory joins one that is there."""
        if (there := child_of(self._tree.draft, *link)) and there.is_directory and inode.is_directory:
            return there.number
        free = self._free_link(path, inode.is_directory, link)
        return self._tree.bring(self._timed(path, inode), free) if free else None

    def _place_directory(self, inode: Inode, link: Link) -> int | None:
        is_taken = self._tree.draft.lookup(*link)
        return self.place(
            tuple(path_of(self._changes.new, inode.links[0]).split(b"/")) if is_taken else (), inode, link
        )

    def home(self, directory: int) -> int | None:
        return self._tree.home(directory, self._place_directory)

    def _add(self, pair: Pair, new: Entry) -> None:
        """Brings an entry that the target lacks, which it may have deleted."""
        tree, old = self._tree, pair.old
        if pair.is_directory:
            count = tree.draft.added_inodes
            # A directory that the target deleted comes back only if something is put in it.
            if old is None and self.home(new.inode.number) and tree.draft.added_inodes != count:
                self.outcome.changed.append(pair)
            return
        there = (directory := tree.counterpart(new.link.parent)) and child_of(
            tree.before, directory.number, new.link.name
        )
        is_met = bool(there and not there.is_directory and (old is None or pair.is_moved))
        if old and not is_met:
            if not pair.is_moved and not self._is_edited(old, Version(self._changes.new, new.inode)):
                return
            if self.settle(new.path, False, ConflictKind.DELETED) == "ours":
                return
        if (parent := self.home(new.link.parent)) is None:
            return
        link = Link(parent, new.link.name)
        # If this merge has already changed what is there, that stands for another of the source's files.
        if is_met and there and child_of(tree.draft, *link) == there:
            has_changed = self._merge_inode(old, new, link, there)
        else:
            has_changed = self.place(new.path, new.inode, link) is not None
        self.outcome.changed += [pair] * has_changed

    def _finish_move(self, pair: Pair, new: Entry, found: Found, aside: Link) -> None:
        tree, free = self._tree, None
        try:
            parent = self.home(new.link.parent)
            if parent and pair.is_directory and tree.is_inside(parent, found.inode.number):
                self.settle(new.path, True, ConflictKind.MOVED)
            elif parent:
                free = self._free_link(new.path, pair.is_directory, Link(parent, new.link.name))
        finally:
            tree.move(aside, free or self._way_back(found))
        if free and not pair.is_directory:
            moved = required(tree.draft, tree.draft.lookup(*free) or 0)
            tree.update(self._timed(new.path, moved))

    def _way_back(self, found: Found) -> Link:
        """Returns a place for an entry that cannot move after all, as near as can be to where it was."""
        tree, link = self._tree, found.link
        if tree.draft.inode(link.parent) is None or tree.is_inside(link.parent, found.inode.number):
            link = Link(ROOT, link.name)
        return tree.conflict_link(link) if tree.draft.lookup(*link) else link


def apply_changes(base: Draft, changes: TreeChanges, read: ExtentReader, now_ns: int) -> None:
    """Makes changes to a merge base, whose files are only ever compared. Where they do not fit, they win."""
    tree = TargetTree(base, changes, now_ns, reuses_numbers=True)
    TreeMerge(changes, tree, Rules(read, "theirs")).run(changes.pairs)
    base.absorb(tree.draft)
