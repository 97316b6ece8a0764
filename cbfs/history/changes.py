"""What differs between two snapshots, by path. Only what changed is read."""

import enum
import os
from dataclasses import replace

from cbfs.immutable import immutable
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import path_of
from cbfs.manifest.snapshot import Snapshot


class ChangeKind(enum.StrEnum):
    ADDED = "added"
    REMOVED = "removed"
    MODIFIED = "modified"
    RENAMED = "renamed"
    METADATA = "metadata"


@immutable
class PathChange:
    """A renamed directory is one change, however much it holds. Times alone are not a change."""

    kind: ChangeKind
    path: str
    old: Inode | None
    new: Inode | None
    old_path: str | None = None

    @property
    def is_directory(self) -> bool:
        return any(inode.is_directory for inode in (self.new or self.old,) if inode)


def path_changes(old: Snapshot, new: Snapshot) -> list[PathChange]:
    added: dict[str, PathChange] = {}
    others: list[PathChange] = []
    for was, now in old.changed_inodes(new):
        for change in _of_inode(old, new, was, now):
            if change.kind is ChangeKind.ADDED:
                added[change.path] = change
            else:
                others.append(change)
    # An editor saves by putting a new file in the old one's place, and a person calls that an edit.
    joined = [_join(change, added) if change.kind is ChangeKind.REMOVED else change for change in others]
    return sorted([*filter(None, joined), *added.values()], key=lambda change: os.fsencode(change.path).split(b"/"))


def _join(removal: PathChange, added: dict[str, PathChange]) -> PathChange | None:
    addition = added.get(removal.path)
    if addition is None or addition.is_directory != removal.is_directory:
        return removal
    del added[removal.path]
    kind = _kind_of_edit(removal.old, addition.new)
    return replace(addition, kind=kind, old=removal.old) if kind else None


def _kind_of_edit(was: Inode | None, now: Inode | None) -> ChangeKind | None:
    if was is None or now is None or was.version != now.version:
        return ChangeKind.MODIFIED
    is_same = (was.mode, was.uid, was.gid, was.xattrs) == (now.mode, now.uid, now.gid, now.xattrs)
    return None if is_same else ChangeKind.METADATA


def _of_inode(old: Snapshot, new: Snapshot, was: Inode | None, now: Inode | None) -> list[PathChange]:
    old_links, new_links = set(was.links if was else ()), set(now.links if now else ())
    lost = [os.fsdecode(path_of(old, link)) for link in old_links - new_links]
    gained = [os.fsdecode(path_of(new, link)) for link in new_links - old_links]
    edit = _kind_of_edit(was, now)
    kept = (os.fsdecode(path_of(new, link)) for link in old_links & new_links)
    changes = [PathChange(edit, path, was, now) for path in kept] if edit else []
    if len(lost) == len(gained) == 1 and lost != gained:
        return [*changes, PathChange(ChangeKind.RENAMED, gained[0], was, now, lost[0])]
    changes += [PathChange(ChangeKind.REMOVED, path, was, None) for path in lost]
    return changes + [PathChange(ChangeKind.ADDED, path, None, now) for path in gained]
