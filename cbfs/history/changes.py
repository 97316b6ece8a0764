"""What differs between two snapshots, by path. Only what changed is read."""

import os
from collections.abc import Mapping, Sequence

from cbfs.immutable import immutable
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import Inode
from cbfs.manifest.name_changes import ChangeKind, name_changes
from cbfs.manifest.paths import Names, PathCache, PathLike, find, is_within, split_path
from cbfs.manifest.snapshot import Snapshot, View

__all__ = ["ChangeKind", "PathChange", "changes_in", "changes_under", "draft_changes", "path_changes"]


@immutable
class PathChange:
    """A change to one path. A renamed directory is one change, whatever it holds. Changed times alone do not count."""

    kind: ChangeKind
    path: str
    old: Inode | None
    new: Inode | None
    old_path: str | None = None

    @property
    def is_directory(self) -> bool:
        return any(inode.is_directory for inode in (self.new or self.old,) if inode)


def path_changes(old: Snapshot, new: Snapshot) -> list[PathChange]:
    changed = {inode.number: pair for pair in old.changed_inodes(new) if (inode := pair[0] or pair[1])}
    return _by_path(old, new, changed)


def draft_changes(base: Snapshot, draft: Draft) -> list[PathChange]:
    return _by_path(base, draft, draft.changes)


def changes_under(old: Snapshot, new: Snapshot, names: Names) -> list[PathChange]:
    """The changes at or under a path. What was moved out of it is a removal, and what was moved in an addition."""
    top, found, has_moved_above = b"/".join(names), [], False
    for change in path_changes(old, new):
        source = change.old_path or change.path
        was_inside, is_inside = (is_within(os.fsencode(path), top) for path in (source, change.path))
        if was_inside and is_inside:
            found.append(change)
        elif was_inside:
            found.append(PathChange(ChangeKind.REMOVED, source, change.old, None))
        elif is_inside:
            found.append(PathChange(ChangeKind.ADDED, change.path, None, change.new))
        elif change.old_path and any(is_within(top, os.fsencode(path)) for path in (source, change.path)):
            has_moved_above = True
    # The path comes or goes, with no change of its own, when a directory above it moves.
    if has_moved_above and not any(os.fsencode(change.path) == top for change in found):
        was, now = find(old, names), find(new, names)
        if (was and was.number) != (now and now.number):
            kind = ChangeKind.MODIFIED if was and now else ChangeKind.ADDED if now else ChangeKind.REMOVED
            found.insert(0, PathChange(kind, os.fsdecode(top), was, now))
    return found


def changes_in(old: Snapshot, new: Snapshot, paths: Sequence[PathLike]) -> list[PathChange]:
    """The changes under each of the paths, or all of them if there is no path."""
    if not (wanted := split_paths(paths)):
        return path_changes(old, new)
    return list(dict.fromkeys(change for names in sorted(wanted) for change in changes_under(old, new, names)))


def split_paths(paths: Sequence[PathLike]) -> list[Names]:
    """A lone string is one path, and not a sequence of one-letter paths."""
    return [split_path(path) for path in ([paths] if isinstance(paths, str | bytes | os.PathLike) else paths)]


def _by_path(old: View, new: View, changed: Mapping[int, tuple[Inode | None, Inode | None]]) -> list[PathChange]:
    old_paths, new_paths = PathCache(old), PathCache(new)
    changes = []
    for kind, link, was, now, old_link in name_changes(old, changed):
        path = os.fsdecode((old_paths if kind is ChangeKind.REMOVED else new_paths).of(link))
        changes.append(PathChange(kind, path, was, now, os.fsdecode(old_paths.of(old_link)) if old_link else None))
    # Names cannot contain NUL, so this sorts component by component, with a directory just before its contents.
    return sorted(changes, key=lambda each: (os.fsencode(each.path).replace(b"/", b"\0"), each.new is not None))
