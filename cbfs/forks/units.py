"""Files that make sense only together, and so come from one side or the other: a database with its journal.

A git repository that one side removed while the other worked in it is treated in the same way.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from cbfs.forks.contents import Version, is_same_content
from cbfs.forks.pairs import Entry, Pair, TreeChanges
from cbfs.forks.results import ConflictKind
from cbfs.forks.target import TargetTree
from cbfs.forks.tree_merge import PassOver, TreeMerge
from cbfs.manifest import paths
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import MAX_NAME_SIZE, Inode, Link
from cbfs.manifest.links import child_of
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

MayBring = Callable[[Names, Inode], bool]

_SHARED_MEMORY = b"-shm"
_JOURNALS = (b"-wal", b"-journal", _SHARED_MEMORY, b".wal")
"""The endings that SQLite and DuckDB add to a database's name."""

_DIRECTORY_MARKS = (
    (b"CURRENT", b"LOCK"),  # LevelDB and RocksDB
    (b"PG_VERSION", b"global"),
    (b"ibdata1",),  # MySQL and MariaDB
    (b"WiredTiger",),  # MongoDB
    (b"appendonly.aof.manifest",),  # Redis
)


class Unit(NamedTuple):
    """A file with its journals, or a whole directory. `path` is in the source, or else in the base."""

    path: Names
    is_directory: bool
    kind: ConflictKind = ConflictKind.DATABASE

    def names(self) -> list[bytes]:
        return [self.path[-1] + ending for ending in ((b"",) if self.is_directory else (b"", *_JOURNALS))]


def _stem(name: bytes) -> bytes:
    return next((name.removesuffix(each) for each in _JOURNALS if name.endswith(each) and name != each), name)


def _holds_data(name: bytes, inode: Inode) -> bool:
    """Merely reading a database makes its shared memory file and an empty journal."""
    return not inode.is_directory and not name.endswith(_SHARED_MEMORY) and (inode.size > 0 or _stem(name) == name)


class Units:
    def __init__(self, changes: TreeChanges, tree: TargetTree, read: ExtentReader) -> None:
        self._changes = changes
        self._tree = tree
        self._read = read
        self._directories: dict[Names, Unit | None] = {(): None}
        self._found: dict[tuple[View, Names], Inode | None] = {}
        self._places: dict[Names, list[tuple[View, Inode | None]]] = {}

    def _find(self, view: View, directory: Names) -> Inode | None:
        """Starts from the parent if that is known, so that a deep tree does not cost the square of its depth."""
        if directory and (view, directory[:-1]) in self._found:
            parent = self._found[view, directory[:-1]]
            found = child_of(view, parent.number, directory[-1]) if parent else None
        else:
            found = paths.find(view, directory)
        return self._found.setdefault((view, directory), found if found and found.is_directory else None)

    def _in_each_tree(self, directory: Names) -> list[tuple[View, Inode | None]]:
        """Returns a directory in the base, the source and the target."""
        if directory not in self._places:
            changes, tree = self._changes, self._tree
            if (source := self._find(changes.new, directory)) is not None:
                base, target = changes.earlier(source.number), tree.counterpart(source.number)
            else:
                source, base = None, self._find(changes.old, directory)
                target = tree.before.inode(n) if base and (n := tree.locate_directory(base.number)) else None
            self._places[directory] = [(changes.old, base), (changes.new, source), (tree.before, target)]
        return self._places[directory]

    def _has(self, directory: Names, names: Iterable[bytes]) -> bool:
        places = ((view, inode) for view, inode in self._in_each_tree(directory) if inode)
        return any(all(view.lookup(inode.number, name) for name in names) for view, inode in places)

    def _around(self, directory: Names) -> Unit | None:
        known = next(depth for depth in range(len(directory), -1, -1) if directory[:depth] in self._directories)
        unit = self._directories[directory[:known]]
        for depth in range(known + 1, len(directory) + 1):
            if unit is None and any(self._has(directory[:depth], marks) for marks in _DIRECTORY_MARKS):
                unit = Unit(directory[:depth], True)
            self._directories[directory[:depth]] = unit
        return unit

    def database_of(self, pair: Pair) -> Unit | None:
        for path, _, inode in reversed(pair.entries):
            if unit := self._around(path[:-1]):
                return unit
            if not inode.is_directory:
                stem = _stem(path[-1])
                if stem != path[-1] or any(self._has(path[:-1], [stem + ending]) for ending in _JOURNALS):
                    return Unit((*path[:-1], stem), False)
        return None

    def _files(self, unit: Unit, view: View, directory: Inode | None) -> Iterator[tuple[Names, Version]]:
        for name in unit.names() if directory else ():
            if directory and (top := child_of(view, directory.number, name)):
                found = paths.walk(view, top, (name,)) if top.is_directory else [((name,), top)]
                yield from ((path, Version(view, inode)) for path, inode in found if _holds_data(path[-1], inode))

    def _differ(self, first: dict[Names, Version], second: dict[Names, Version]) -> bool:
        return first.keys() != second.keys() or not all(is_same_content(first[p], second[p], self._read) for p in first)

    def merge(self, unit: Unit, pairs: list[Pair], merge: TreeMerge, may_bring: MayBring) -> list[Pair]:
        """Settles a unit that both sides changed. Returns the pairs that can be merged one by one instead."""
        try:
            return self._merge(unit, pairs, merge, may_bring)
        except PassOver:
            merge.outcome.passed_over += pairs
            return []

    def _merge(self, unit: Unit, pairs: list[Pair], merge: TreeMerge, may_bring: MayBring) -> list[Pair]:
        places = self._in_each_tree(unit.path[:-1])
        base, source, target = (dict(self._files(unit, view, directory)) for view, directory in places)
        if not self._differ(base, source):
            return [] if base else pairs
        if not self._differ(base, target):
            # The target's empty journal must not be taken for the partner of the source's database.
            if not unit.is_directory and not any(pair.is_moved for pair in pairs):
                self._take(unit, merge, may_bring, beside=False)
                merge.outcome.changed += pairs
                return []
            return pairs
        if self._differ(source, target):
            resolve = merge.settle(unit.path, unit.is_directory, unit.kind)
            if resolve == "theirs" or (resolve == "markers" and source):
                self._take(unit, merge, may_bring, beside=resolve == "markers" and bool(target))
                merge.outcome.changed += pairs
        return []

    def _take(self, unit: Unit, merge: TreeMerge, may_bring: MayBring, *, beside: bool) -> None:
        """Replaces the target's unit with the source's, or with `beside` adds that as a conflict copy."""
        tree, (_, (view, source), (_, target)) = self._tree, self._in_each_tree(unit.path[:-1])
        if (parent := merge.home(source.number) if source else target and target.number) is None:
            return
        stem = tree.conflict_link(Link(parent, unit.path[-1][: MAX_NAME_SIZE - 32])).name if beside else unit.path[-1]
        for name in unit.names():
            link = Link(parent, stem + name.removeprefix(unit.path[-1]))
            tree.remove_tree(link)
            if source and (inode := child_of(view, source.number, name)):
                top = Entry((*unit.path[:-1], name), Link(source.number, name), inode)
                tree.bring_tree(
                    top, link, lambda path, each: merge.timed(path, each) if may_bring(path, each) else None
                )
