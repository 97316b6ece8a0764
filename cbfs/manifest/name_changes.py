"""Turning changed inodes into changes by name, which `diff` lists and a commit's `Tally` counts."""

import enum
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

from cbfs.errors import IntegrityError
from cbfs.manifest.inode import ROOT, Inode, Link
from cbfs.manifest.snapshot import View


class ChangeKind(enum.StrEnum):
    ADDED = "added"
    REMOVED = "removed"
    MODIFIED = "modified"
    RENAMED = "renamed"
    METADATA = "metadata"


class NameChange(NamedTuple):
    """A change to one name. `link` is in the new tree, except for a removal. A rename has `old_link` too."""

    kind: ChangeKind
    link: Link
    old: Inode | None
    new: Inode | None
    old_link: Link | None = None

    @property
    def is_directory(self) -> bool:
        return any(inode.is_directory for inode in (self.new or self.old,) if inode)


_Key = Callable[[Link], Hashable]


def name_changes(old: View, changed: Mapping[int, tuple[Inode | None, Inode | None]]) -> list[NameChange]:
    """Lists the changes, given each changed inode in `old` and afterwards. Changed times alone do not count."""

    def new_inode(number: int) -> Inode | None:
        return changed[number][1] if number in changed else old.inode(number)

    path_ids: dict[tuple[int, bytes], int] = {}
    old_path, new_path = _Paths(old.inode, path_ids).of, _Paths(new_inode, path_ids).of
    changes = [change for was, now in changed.values() for change in _of_inode(was, now, old_path, new_path)]
    # An editor saves by putting a new file in the old one's place, and a person calls that an edit. The place is the
    # same path, or the same name in a directory that has moved.
    return _join_replacements(_join_replacements(changes, old_path, new_path), tuple, tuple)


class _Paths:
    """Gives each path an integer id, so that paths in two trees can be compared in constant time at any depth."""

    def __init__(self, inode: Callable[[int], Inode | None], ids: dict[tuple[int, bytes], int]) -> None:
        self._inode = inode
        self._ids = ids
        self._directories = {ROOT: 0}

    def of(self, link: Link) -> tuple[int, bytes]:
        number, trail = link.parent, dict[int, bytes]()
        while number not in self._directories:
            directory = self._inode(number)
            if number in trail or directory is None or not directory.links:
                raise IntegrityError(f"directory {number} does not lead to the root")
            trail[number] = directory.links[0].name
            number = directory.links[0].parent
        path_id = self._directories[number]
        for number, name in reversed(trail.items()):
            path_id = self._directories[number] = self._ids.setdefault((path_id, name), len(self._ids) + 1)
        return path_id, link.name


def _of_inode(was: Inode | None, now: Inode | None, old_path: _Key, new_path: _Key) -> Iterator[NameChange]:
    lost, gained = was.links if was else (), now.links if now else ()
    if was and now:
        kept = set(lost).intersection(gained)
        if edit := _kind_of_edit(was, now):
            yield from (NameChange(edit, link, was, now) for link in gained if link in kept)
        lost, gained = (tuple(link for link in links if link not in kept) for links in (lost, gained))
    if len(lost) == len(gained) == 1 and (lost[0].name != gained[0].name or old_path(lost[0]) != new_path(gained[0])):
        yield NameChange(ChangeKind.RENAMED, gained[0], was, now, lost[0])
        return
    for link in lost:
        yield NameChange(ChangeKind.REMOVED, link, was, None)
    for link in gained:
        yield NameChange(ChangeKind.ADDED, link, None, now)


def _kind_of_edit(was: Inode | None, now: Inode | None) -> ChangeKind | None:
    if was is None or now is None or was.version != now.version:
        return ChangeKind.MODIFIED
    is_same = (was.mode, was.uid, was.gid, was.xattrs) == (now.mode, now.uid, now.gid, now.xattrs)
    return None if is_same else ChangeKind.METADATA


def _join_replacements(changes: list[NameChange], old_place: _Key, new_place: _Key) -> list[NameChange]:
    """Turns a removal and an addition in one place into an edit. It reads directories only for names that had both."""
    names = {change.link.name for change in changes if change.kind is ChangeKind.REMOVED}
    additions = (change for change in changes if change.kind is ChangeKind.ADDED and change.link.name in names)
    added = {(new_place(change.link), change.is_directory): change for change in additions}
    names = {change.link.name for change in added.values()}
    edits, joined = list[NameChange](), set[tuple[ChangeKind, Link]]()
    for removal in (change for change in changes if change.kind is ChangeKind.REMOVED and change.link.name in names):
        if addition := added.get((old_place(removal.link), removal.is_directory)):
            joined |= {(removal.kind, removal.link), (addition.kind, addition.link)}
            if kind := _kind_of_edit(removal.old, addition.new):
                edits.append(addition._replace(kind=kind, old=removal.old))
    return [*(change for change in changes if (change.kind, change.link) not in joined), *edits] if joined else changes
