"""Drafts: uncommitted changes that overlay a base view, and can be read together with it as one tree."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode, Link
from cbfs.manifest.numbers import with_numbers
from cbfs.manifest.snapshot import Revision, View
from cbfs.tree.nodes import NodeRef


class Change(NamedTuple):
    """An inode's state in the base and in the draft. None means that it does not exist there."""

    before: Inode | None
    after: Inode | None


class EmptyView:
    """A view with no inodes, used as the base of a standalone draft."""

    last_number = 0

    def has_used(self, number: int) -> bool:
        return False

    def inode(self, number: int) -> Inode | None:
        return None

    def lookup(self, parent: int, name: bytes) -> int | None:
        return None

    def children(self, parent: int) -> Iterator[tuple[bytes, int]]:
        return iter(())

    def content(self, number: int) -> Sequence[Extent]:
        return ()


class Draft:
    """An overlay of changes. `change` never reads the base, so a caller that reads first cannot fail halfway."""

    def __init__(self, base: View) -> None:
        self.base = base
        self.changes: dict[int, Change] = {}
        self.contents: dict[int, list[Extent]] = {}
        self.added_inodes = 0
        self.added_bytes = 0
        self._names: dict[int, dict[bytes, int | None]] = {}
        """Directory entries by parent. None hides an entry of the base."""
        self._base_links: set[Link] = set()
        """The base's links of inodes that were moved or removed. Only these ever need hiding."""
        self._last_number = 0

    @property
    def last_number(self) -> int:
        return max(self._last_number, self.base.last_number)

    def has_used(self, number: int) -> bool:
        return number in self.changes or self.base.has_used(number)

    def next_revision(self, base: Revision, tree: NodeRef | None) -> Revision:
        """Returns the revision that follows `base` when this draft is committed as `tree`."""
        created = (number for number, change in self.changes.items() if change.before is None)
        return Revision(
            base.commit_number + 1,
            tree,
            with_numbers(base.used_numbers, created),
            base.inode_count + self.added_inodes,
            base.file_bytes + self.added_bytes,
            base.created_at_ns,
        )

    def inode(self, number: int) -> Inode | None:
        change = self.changes.get(number)
        return self.base.inode(number) if change is None else change.after

    def _is_new(self, number: int) -> bool:
        change = self.changes.get(number)
        return change is not None and change.before is None

    def lookup(self, parent: int, name: bytes) -> int | None:
        names = self._names.get(parent)
        if names is not None and name in names:
            return names[name]
        return None if self._is_new(parent) else self.base.lookup(parent, name)

    def children(self, parent: int) -> Iterator[tuple[bytes, int]]:
        """Yields a directory's entries in no particular order. The draft must not change during the iteration."""
        names = self._names.get(parent, {})
        yield from ((name, number) for name, number in names.items() if number is not None)
        if not self._is_new(parent):
            yield from (child for child in self.base.children(parent) if child[0] not in names)

    def content(self, number: int) -> Sequence[Extent]:
        extents = self.contents.get(number)
        if extents is not None:
            return extents
        return () if self._is_new(number) else self.base.content(number)

    def change(self, old: Inode | None, new: Inode | None) -> None:
        """Replaces `old`, which must be what this draft shows now, with `new`."""
        number = (new or old).number  # type: ignore[union-attr]
        earlier = self.changes.get(number)
        before = old if earlier is None else earlier.before
        if before is None and new is None:
            self.changes.pop(number, None)
        else:
            self.changes[number] = Change(before, new)
        self.added_bytes += (new.allocated if new else 0) - (old.allocated if old else 0)
        if old is None or new is None or old.links is not new.links:
            if before:
                self._base_links.update(before.links)
            self._relink(number, old, new)

    def _relink(self, number: int, old: Inode | None, new: Inode | None) -> None:
        self.added_inodes += (new is not None) - (old is not None)
        self._last_number = max(self._last_number, number)
        if new is None:
            self.contents.pop(number, None)
        for link in old.links if old else ():
            names = self._names.setdefault(link.parent, {})
            if names.get(link.name, number) == number:
                names[link.name] = None
                if link not in self._base_links:
                    del names[link.name]
                    if not names:
                        del self._names[link.parent]
        for parent, name in new.links if new else ():
            self._names.setdefault(parent, {})[name] = number

    def set_content(self, number: int, extents: Sequence[Extent]) -> None:
        self.contents[number] = list(extents)

    def splice(self, number: int, start: int, end: int, new: Sequence[Extent]) -> int:
        """Replaces a range of a file's content, and returns the change in its allocated bytes."""
        if number not in self.contents:
            self.set_content(number, self.content(number))
        return extent_lists.splice(self.contents[number], start, end, new)

    def absorb(self, upper: "Draft") -> None:
        """Applies the changes of a draft whose base is this one."""
        for change in upper.changes.values():
            self.change(*change)
        for number, extents in upper.contents.items():
            self.set_content(number, extents)
