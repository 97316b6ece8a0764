"""The tree that a merge writes to: finding what corresponds there to the base's entries, and placing the source's."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cbfs.forks.pairs import ROOT_LINK, Entry, TreeChanges
from cbfs.manifest.conflicts import conflict_name
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import MAX_LINKS, ROOT, Inode, Link
from cbfs.manifest.links import add_link, child_of, move_link, remove_link, required
from cbfs.manifest.numbers import NUMBER_GAP, Numbering
from cbfs.manifest.snapshot import View


class Found(NamedTuple):
    """An entry of the target as it was before the merge. `is_moved` compares it with the base."""

    link: Link
    inode: Inode
    is_moved: bool


class _Beyond:
    """Keeps new inode numbers clear of the source's, which the merge may be about to bring."""

    def __init__(self, *views: View) -> None:
        self.last_number = max(view.last_number for view in views) + NUMBER_GAP

    def has_used(self, number: int) -> bool:
        return number <= self.last_number


class TargetTree:
    """Edits go to `draft`, and its base stays the target as it was."""

    def __init__(self, target: View, changes: TreeChanges, now_ns: int, *, reuses_numbers: bool = False) -> None:
        self.before = target
        self.draft = Draft(target)
        self.now_ns = now_ns
        self.numbering = Numbering()
        self._changes = changes
        self._reuses_numbers = reuses_numbers
        self.numbering.next(_Beyond(target, changes.new))
        self._located: dict[int, int | None] = {ROOT: ROOT}
        self._counterparts: dict[int, int | None] = {}
        self._homes: dict[int, int | None] = {ROOT: ROOT}
        self._brought: dict[int, int] = {}
        self._conflict_id = int.from_bytes(os.urandom(4))

    def locate_directory(self, number: int) -> int | None:
        """Follows a directory of the base into the target: by its inode, and otherwise by its name."""
        trail, at = [], number
        while at not in self._located:
            if (same := self.before.inode(at)) and same.is_directory:
                self._located[at] = at
            else:
                trail.append(directory := required(self._changes.old, at))
                at = directory.links[0].parent
        for directory in reversed(trail):
            self._located[directory.number] = self._subdirectory(self._located[directory.links[0].parent], directory)
        return self._located[number]

    def locate(self, entry: Entry) -> Found | None:
        """Follows an entry of the base into the target."""
        if entry.link == ROOT_LINK:
            return Found(ROOT_LINK, required(self.before, ROOT), False)
        link = Link(self.locate_directory(entry.link.parent) or 0, entry.link.name)
        if entry.inode.is_directory:
            inode = self.before.inode(number) if (number := self.locate_directory(entry.inode.number)) else None
            return Found(inode.links[0], inode, inode.links[0] != link) if inode else None
        if link.parent and (inode := child_of(self.before, *link)) and not inode.is_directory:
            return Found(link, inode, False)
        if (inode := self.before.inode(entry.inode.number)) and not inode.is_directory:
            return next((Found(new, inode, True) for new in inode.links if new not in entry.inode.links), None)
        return None

    def counterpart(self, directory: int) -> Inode | None:
        """Returns the directory that the target had for one of the source's."""
        trail, at = [], directory
        while at not in self._counterparts:
            if earlier := self._changes.earlier(at):
                self._counterparts[at] = self.locate_directory(earlier.number)
            else:
                trail.append(inode := required(self._changes.new, at))
                at = inode.links[0].parent
        for inode in reversed(trail):
            self._counterparts[inode.number] = self._subdirectory(self._counterparts[inode.links[0].parent], inode)
        return self.before.inode(number) if (number := self._counterparts[directory]) else None

    def _subdirectory(self, parent: int | None, namesake: Inode) -> int | None:
        found = child_of(self.before, parent, namesake.links[0].name) if parent else None
        return found.number if found and found.is_directory else None

    def home(self, directory: int, place: Callable[[Inode, Link], int | None]) -> int | None:
        """Returns where the contents of one of the source's directories go. `place` makes each that is missing."""
        trail, at = [], directory
        while at not in self._homes:
            earlier = self._changes.earlier(at)
            if earlier and (located := self.locate_directory(earlier.number)) and self.draft.inode(located):
                self._homes[at] = located
            else:
                trail.append(inode := required(self._changes.new, at))
                at = inode.links[0].parent
        for inode in reversed(trail):
            parent = self._homes[inode.links[0].parent]
            is_there = parent and self.draft.inode(parent)
            self._homes[inode.number] = place(inode, Link(parent, inode.links[0].name)) if parent and is_there else None
        home = self._homes[directory]
        return home if home and self.draft.inode(home) else None

    def _number_for(self, inode: Inode) -> int:
        """Keeps the source's number where it can, so that a later merge can follow the file if either side moves it."""
        if self.draft.inode(inode.number) is None and (
            self._reuses_numbers or self._changes.old.inode(inode.number) or not self.draft.has_used(inode.number)
        ):
            return inode.number
        return self.numbering.next(self.draft)

    def bring(self, inode: Inode, link: Link) -> int:
        """Gives a free name to one of the source's inodes, without copying data. Hard links stay hard links."""
        parent = required(self.draft, link.parent)
        same = self.draft.inode(self._brought.get(inode.number, inode.number))
        if same and not inode.is_directory and same.version == inode.version and len(same.links) < MAX_LINKS:
            return add_link(self.draft, same, parent, link.name, self.now_ns).number
        number = self._brought[inode.number] = self._number_for(inode)
        add_link(self.draft, inode._replace(number=number, links=(), subdirectories=0), parent, link.name, self.now_ns)
        self.draft.set_content(number, () if inode.is_directory else self._changes.new.content(inode.number))
        return number

    def update(self, inode: Inode, content: Sequence[Extent] | None = None) -> None:
        """Changes an inode of the target in place. Its names stay as they are."""
        if current := self.draft.inode(inode.number):
            kept = {"links": current.links, "subdirectories": current.subdirectories, "ctime_ns": self.now_ns}
            self.draft.change(current, inode._replace(**kept))  # type: ignore[arg-type]
            if content is not None:
                self.draft.set_content(inode.number, content)

    def unlink(self, link: Link) -> None:
        if inode := child_of(self.draft, *link):
            remove_link(self.draft, inode, required(self.draft, link.parent), link.name, self.now_ns)

    def move(self, old: Link, new: Link) -> None:
        if inode := child_of(self.draft, *old):
            source, target = required(self.draft, old.parent), required(self.draft, new.parent)
            move_link(self.draft, inode, (source, old.name), (target, new.name), self.now_ns)

    def set_aside(self, link: Link) -> Link:
        """Moves an entry to a temporary name, so that the order in which entries take their new names is free."""
        self.move(link, aside := Link(ROOT, os.urandom(16).hex().encode()))
        return aside

    def is_inside(self, directory: int, ancestor: int) -> bool:
        while directory not in (ancestor, ROOT):
            directory = required(self.draft, directory).links[0].parent
        return directory == ancestor

    def conflict_link(self, link: Link) -> Link:
        while self.draft.lookup(*(free := Link(link.parent, conflict_name(link.name, self._conflict_id)))):
            self._conflict_id = (self._conflict_id + 1) % 2**32
        return free
