"""Finding the parts of a tree that are not merged file by file: git directories, and databases with their journals.

Directories are followed by inode, so a part is the same one in all three trees even if one side has moved it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from cbfs.forks.pairs import Entry, Pair, TreeChanges
from cbfs.forks.results import ConflictKind
from cbfs.forks.target import TargetTree
from cbfs.git.layout import git_directory_of, is_ordinary
from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.links import child_of, required
from cbfs.manifest.paths import Names, PathCache
from cbfs.manifest.snapshot import View

SHARED_MEMORY = b"-shm"
JOURNALS = (b"-wal", b"-journal", SHARED_MEMORY, b".wal")
"""The endings that SQLite and DuckDB add to a database's name."""

_DIRECTORY_MARKS = (
    (b"CURRENT", b"LOCK"),  # LevelDB and RocksDB
    (b"PG_VERSION", b"global"),
    (b"ibdata1",),  # MySQL and MariaDB
    (b"WiredTiger",),  # MongoDB
    (b"appendonly.aof.manifest",),  # Redis
)


class Site(NamedTuple):
    """One directory's number in each tree that has it."""

    base: int | None
    source: int | None
    target: int | None


@dataclass(frozen=True, slots=True)
class Unit:
    """Files that all come from one side: those in a directory, or with a `name`, that file and its journals."""

    site: Site
    name: bytes | None
    kind: ConflictKind
    path: Names = field(compare=False)


@dataclass(frozen=True, slots=True)
class GitDirectory:
    """One that both sides have."""

    site: Site
    path: Names = field(compare=False)


def stem_of(name: bytes) -> bytes:
    return next((name.removesuffix(each) for each in JOURNALS if name.endswith(each) and name != each), name)


class Regions:
    def __init__(self, changes: TreeChanges, tree: TargetTree) -> None:
        self.views: tuple[View, View, View] = changes.old, changes.new, tree.before
        self._changes = changes
        self._tree = tree
        self._paths = [PathCache(view) for view in self.views]
        self._around: dict[tuple[bool, int], tuple[Unit | GitDirectory, int] | None] = {}

    def _site(self, directory: int, is_new: bool) -> Site:
        if is_new:
            base, target = self._changes.earlier(directory), self._tree.counterpart(directory)
            return Site(base and base.number, directory, target and target.number)
        source = self._changes.later(directory)
        return Site(directory, source and source.number, self._tree.locate_directory(directory))

    def _present(self, site: Site) -> Iterator[tuple[View, int]]:
        return ((view, number) for view, number in zip(self.views, site, strict=True) if number)

    def _has_files(self, site: Site, names: Iterable[bytes]) -> bool:
        def is_file(view: View, number: int, name: bytes) -> bool:
            return bool((inode := child_of(view, number, name)) and inode.is_regular)

        return any(is_file(view, number, name) for name in names for view, number in self._present(site))

    def path_in(self, tree: int, directory: int) -> Names:
        """`tree` is 0 for the base, 1 for the source and 2 for the target."""
        links = required(self.views[tree], directory).links
        return tuple(self._paths[tree].of(links[0]).split(b"/")) if links else ()

    def _starts_at(self, site: Site, path: Names, is_in_git: bool) -> Unit | GitDirectory | None:
        paths = [self.path_in(tree, number) if number else None for tree, number in enumerate(site)]
        was, is_now, is_there = (
            bool(each) and git_directory_of(view, each or ()) == each
            for view, each in zip(self.views, paths, strict=True)
        )
        if is_now and is_there:
            return GitDirectory(site, paths[1] or path)
        if was:
            return Unit(site, None, ConflictKind.REPOSITORY, paths[1] or path)
        for marks in () if is_in_git else _DIRECTORY_MARKS:
            if any(all(view.lookup(number, name) for name in marks) for view, number in self._present(site)):
                return Unit(site, None, ConflictKind.DATABASE, paths[1] or path)
        return None

    def _region_of(self, directory: int, path: Names, is_new: bool) -> tuple[Unit | GitDirectory, int] | None:
        """Returns the outermost unit or else the innermost git directory, with the depth at which it starts."""
        trail = []
        while directory != ROOT and (is_new, directory) not in self._around:
            trail.append(directory)
            directory = required(self.views[is_new], directory).links[0].parent
        found = self._around.get((is_new, directory))
        for depth, directory in enumerate(reversed(trail), len(path) - len(trail) + 1):
            if found is None or isinstance(found[0], GitDirectory):
                region = self._starts_at(self._site(directory, is_new), path[:depth], found is not None)
                found = (region, depth) if region else found
            self._around[is_new, directory] = found
        return found

    def of(self, entry: Entry, is_new: bool) -> Unit | GitDirectory | None:
        """Returns what an entry of the source, or else of the base, is merged with. None means by itself."""
        if not entry.path:
            return None
        if found := self._region_of(entry.link.parent, entry.path[:-1], is_new):
            region, depth = found
            return None if isinstance(region, GitDirectory) and is_ordinary(entry.path[depth:]) else region
        if not entry.inode.is_regular:
            return None
        site, stem = self._site(entry.link.parent, is_new), stem_of(entry.link.name)
        if self._has_files(site, [stem] if stem != entry.link.name else [stem + ending for ending in JOURNALS]):
            return Unit(site, stem, ConflictKind.DATABASE, (*entry.path[:-1], stem))
        return None

    def _landing(self, directory: Inode) -> Names:
        """Returns the path that one of the source's directories has in the target, or would get there."""
        names = []
        while (found := self._tree.counterpart(directory.number)) is None:
            names.append(directory.links[0].name)
            directory = required(self._changes.new, directory.links[0].parent)
        return (*self.path_in(2, found.number), *reversed(names))

    def places(self, pair: Pair) -> Iterator[tuple[Names, Names]]:
        """Yields each end of a change: its path in the source or the base, and a path that it affects in the target."""
        if pair.old:
            found = self._tree.locate(pair.old)
            links = () if found is None else [found.link] if pair.new is None else found.inode.links
            there = [(*self.path_in(2, link.parent), link.name) for link in links]
            yield from ((pair.old.path, path) for path in there or [pair.old.path])
        if pair.new and pair.new.inode.number != ROOT:
            parent = required(self._changes.new, pair.new.link.parent)
            yield pair.new.path, (*self._landing(parent), pair.new.link.name)
