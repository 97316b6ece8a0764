"""What differs between two snapshots, by path. Only what changed is read."""

import os

from cbfs.immutable import immutable
from cbfs.manifest.inode import ROOT, Inode, Link
from cbfs.manifest.name_changes import ChangeKind, name_changes
from cbfs.manifest.paths import path_of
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
    old_paths, new_paths = _PathCache(old), _PathCache(new)
    changes = []
    for kind, link, was, now, old_link in name_changes(old, changed):
        path = (old_paths if kind is ChangeKind.REMOVED else new_paths).of(link)
        changes.append(PathChange(kind, path, was, now, old_paths.of(old_link) if old_link else None))
    # Names cannot contain NUL, so this sorts component by component, with a directory just before its contents.
    return sorted(changes, key=lambda each: (os.fsencode(each.path).replace(b"/", b"\0"), each.new is not None))


class _PathCache:
    """Turns links into paths. Directories' paths are cached, so the cost per change does not grow with depth."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._directories = {ROOT: b""}

    def of(self, link: Link) -> str:
        if link.parent not in self._directories:
            self._directories[link.parent] = path_of(self._snapshot, Link(link.parent, b""), self._directories)
        return os.fsdecode(self._directories[link.parent] + link.name)
