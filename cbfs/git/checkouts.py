"""A repository's checkouts, and bringing their indexes along when the commit that they are on changes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from cbfs.git.files import Directory, UnreadableError
from cbfs.git.index import Entry, encode_index, read_index
from cbfs.git.objects import Objects
from cbfs.git.refs import BROKEN, is_id, read_head
from cbfs.git.trees import Item, changed_paths
from cbfs.manifest.paths import Names

MAX_WORKTREES = 1024

_IN_PROGRESS = (
    b"index.lock",
    b"HEAD.lock",
    b"MERGE_HEAD",
    b"CHERRY_PICK_HEAD",
    b"REVERT_HEAD",
    b"rebase-merge",
    b"rebase-apply",
    b"sequencer",
)


class UnsafeError(Exception):
    """Moving the checkout could lose something, or leave `git status` wrong."""


class Move(NamedTuple):
    old: bytes | None
    new: bytes
    new_index: bytes | None
    """None if the index can stay as it is."""


def checkout_paths(git_directory: Directory) -> Iterator[Names]:
    """The places, relative to a git directory, that have a HEAD and an index."""
    yield ()
    linked = git_directory.subdirectory(b"worktrees")
    if len(names := linked.names() if linked else []) > MAX_WORKTREES:
        raise UnreadableError(f"it has more than {MAX_WORKTREES:,} worktrees")
    yield from ((b"worktrees", name) for name in names if git_directory.find(b"worktrees", name, b"HEAD"))


class Checkout:
    """The main worktree or a linked one, at a path that `checkout_paths` gave for the target's git directory."""

    def __init__(
        self, path: Names, base: Directory | None, source: Directory, target: Directory, objects: Objects, is_bare: bool
    ) -> None:
        self.path = path
        self._base, self._source = base and base.subdirectory(*path), source.subdirectory(*path)
        self._target = target.subdirectory(*path) or target
        self._objects, self._is_bare = objects, is_bare and not path
        self.head = read_head(self._target)

    @property
    def rebased_branches(self) -> set[bytes]:
        """A rebase detaches HEAD, and sets its branch when it ends."""
        return {self._target.read_line(name, b"head-name") or b"" for name in (b"rebase-merge", b"rebase-apply")}

    def move(self, old: bytes | None, new: bytes | None) -> Move:
        """Updates the index as `git read-tree -m OLD NEW` does. A commit is None if the branch does not exist."""
        if not new or old == BROKEN or any(self._target.has(name) for name in _IN_PROGRESS):
            raise UnsafeError
        try:
            new_tree = self._objects.commit(new).tree
            if (old or self._is_bare) and not self._target.has(b"index"):
                return Move(old, new, None)
            return Move(old, new, self._moved_index(self._objects.commit(old).tree if old else None, new_tree))
        except UnreadableError:
            raise UnsafeError from None

    def _moved_index(self, old_tree: bytes | None, new_tree: bytes) -> bytes | None:
        index = read_index(self._target, self._objects.id_size)
        if not index.is_complete or any(entry.is_unmerged for entry in index.entries):
            raise UnsafeError
        entries, has_additions, is_changed = {entry.path: entry for entry in index.entries}, False, False
        for path, old, new in changed_paths(self._objects, old_tree, new_tree):
            entry = entries.get(path)
            if (staged := _item(entry)) == new or (staged != old and self._keeps_staged(path, staged)):
                continue
            is_changed = True
            if new is None:
                del entries[path]
            elif entry:
                entries[path] = Entry.without_stat(path, *new)._replace(
                    flags=entry.flags, extended_flags=entry.extended_flags if staged == old else 0
                )
            else:
                entries[path] = Entry.without_stat(path, *new)
                has_additions = True
        if has_additions:
            self._check_additions(entries)
        return (
            encode_index(index.version, self._without_racy_stat(entries), self._objects.id_size) if is_changed else None
        )

    def _keeps_staged(self, path: bytes, staged: Item | None) -> bool:
        """Decides a path that the target has staged and the new commit also changes, where git would refuse.

        If the source has the same staged, that stays. If the source started from it and went on, it is replaced.
        """
        base, source = self._other_indexes
        if source is not None and _item(source.get(path)) == staged:
            return True
        if source is not None and base is not None and _item(base.get(path)) == staged:
            return False
        raise UnsafeError

    @cached_property
    def _other_indexes(self) -> list[dict[bytes, Entry] | None]:
        """The base's and the source's, where that side is on the same branch, or is also detached."""
        found: list[dict[bytes, Entry] | None] = []
        for side in (self._base, self._source):
            found.append(None)
            if side and side.has(b"index") and _is_alike(read_head(side), self.head):
                with suppress(UnreadableError):
                    if (index := read_index(side, self._objects.id_size)).is_complete:
                        found[-1] = {entry.path: entry for entry in index.entries}
        return found

    def _check_additions(self, entries: dict[bytes, Entry]) -> None:
        # In a sparse checkout, a new entry outside the patterns would show as a deleted file.
        if self._target.find(b"info", b"sparse-checkout") and any(entry.skips_worktree for entry in entries.values()):
            raise UnsafeError
        # With the slash as the lowest byte, a file comes just before what is in a directory of the same name.
        ordered = sorted(path.replace(b"/", b"\0") for path in entries)
        if any(later.startswith(path + b"\0") for path, later in pairwise(ordered)):
            raise UnsafeError

    def _without_racy_stat(self, entries: dict[bytes, Entry]) -> Iterator[Entry]:
        """Git distrusts the stat of a file that is no older than the index. A newer index must not make it trusted."""
        file = self._target.find(b"index")
        written = file.mtime_ns // 10**9 if file else 0
        for entry in entries.values():
            is_racy = entry.mtime_seconds >= written
            yield entry._replace(stat=Entry.without_stat(b"", entry.mode, b"").stat) if is_racy else entry


def _is_alike(head: bytes, other: bytes) -> bool:
    return head == other or (is_id(head) and is_id(other))


def _item(entry: Entry | None) -> Item | None:
    return entry and Item(entry.mode, entry.object_id)
