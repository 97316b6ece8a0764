"""What differs between two snapshots, by path. Only what changed is read."""

import os

from cbfs.immutable import immutable
from cbfs.manifest.inode import Inode
from cbfs.manifest.name_changes import ChangeKind, name_changes
from cbfs.manifest.paths import PathCache
from cbfs.manifest.snapshot import Snapshot

__all__ = ["ChangeKind", "PathChange", "path_changes"]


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
    old_paths, new_paths = PathCache(old), PathCache(new)
    changes = []
    for kind, link, was, now, old_link in name_changes(old, changed):
        path = os.fsdecode((old_paths if kind is ChangeKind.REMOVED else new_paths).of(link))
        changes.append(PathChange(kind, path, was, now, os.fsdecode(old_paths.of(old_link)) if old_link else None))
    # Names cannot contain NUL, so this sorts component by component, with a directory just before its contents.
    return sorted(changes, key=lambda each: (os.fsencode(each.path).replace(b"/", b"\0"), each.new is not None))
