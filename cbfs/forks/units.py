"""Merging files that make sense only together, and so come from one side or the other.

Those are a database with its journal, and a git repository that one side removed while the other worked in it.
"""

from collections.abc import Callable, Iterator

from cbfs.forks.contents import Version, is_same_content
from cbfs.forks.pairs import Pair
from cbfs.forks.regions import JOURNALS, SHARED_MEMORY, Regions, Unit, stem_of
from cbfs.forks.target import TargetTree
from cbfs.forks.tree_merge import PassOver, TreeMerge
from cbfs.manifest import paths
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import MAX_NAME_SIZE, Inode, Link
from cbfs.manifest.links import child_of, required
from cbfs.manifest.merge import merge_attributes
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

Members = dict[Names, Version]

_ROOM_FOR_ENDINGS = 32


def _holds_data(name: bytes, inode: Inode) -> bool:
    """Merely reading a database makes its shared memory file and an empty journal."""
    return not inode.is_directory and not name.endswith(SHARED_MEMORY) and (inode.size > 0 or stem_of(name) == name)


def _members(unit: Unit, view: View, directory: int | None) -> Iterator[tuple[Names, Inode]]:
    if directory and unit.name is None:
        yield from paths.walk(view, required(view, directory))
    elif directory and unit.name:
        for name in (unit.name + ending for ending in (b"", *JOURNALS)):
            if (inode := child_of(view, directory, name)) and inode.is_regular:
                yield (name,), inode


class Units:
    def __init__(
        self,
        regions: Regions,
        tree: TargetTree,
        merge: TreeMerge,
        read: ExtentReader,
        may_change: Callable[[Names, Inode], bool],
    ) -> None:
        self.replaced_while_open: list[Names] = []
        self._views = regions.views
        self._tree = tree
        self._merge = merge
        self._read = read
        self._may_change = may_change

    def _differ(self, first: Members, second: Members) -> bool:
        one, other = ({p: v for p, v in each.items() if _holds_data(p[-1], v.inode)} for each in (first, second))
        return one.keys() != other.keys() or not all(is_same_content(one[p], other[p], self._read) for p in one)

    def merge(self, unit: Unit, pairs: list[Pair]) -> list[Pair]:
        """Takes one side's files. Returns the pairs that can be merged one by one instead."""
        sides = zip(self._views, unit.site, strict=True)
        base, source, target = ({p: Version(view, i) for p, i in _members(unit, view, n)} for view, n in sides)
        outcome = self._merge.outcome
        if not self._differ(base, source):
            return [pair for pair in pairs if pair.is_directory or _holds_data(pair.path[-1], pair.entries[0].inode)]
        is_ours = self._differ(base, target)
        if not is_ours and unit.name is None:
            return pairs
        if is_ours and not self._differ(source, target):
            return []
        try:
            resolve = self._merge.settle(unit.path, unit.name is None, unit.kind) if is_ours else "theirs"
            if resolve == "theirs" or (resolve == "markers" and source):
                self._take(unit, (base, source, target), beside=resolve == "markers" and bool(target))
                outcome.changed += pairs
        except PassOver:
            outcome.passed_over += pairs
        return []

    def _take(self, unit: Unit, members: tuple[Members, Members, Members], *, beside: bool) -> None:
        """Replaces the target's files with the source's, or with `beside` adds those as a conflict copy."""
        tree, (base, source, target) = self._tree, members
        home = self._merge.home(unit.site.source) if unit.site.source and source else unit.site.target
        if home is None or tree.draft.inode(home) is None:
            return
        top, stem = unit.path[:-1] if unit.name else unit.path, unit.name or b""
        if beside and unit.name:
            stem = tree.conflict_link(Link(home, stem[: MAX_NAME_SIZE - _ROOM_FOR_ENDINGS])).name
        elif beside:
            directory = required(self._views[1], unit.site.source or 0)
            home = tree.bring(directory, tree.conflict_link(required(tree.draft, home).links[0]))
        # SQLite removes this file when the last connection closes.
        if not beside and (stem + SHARED_MEMORY,) in target:
            self.replaced_while_open.append(unit.path)
        # A repository that is removed takes its hooks along.
        for path, (_, inode) in () if beside else reversed(target.items()):
            is_empty = not inode.is_directory or not any(tree.draft.children(inode.number))
            parent = paths.find(tree.draft, path[:-1], home)
            if parent and is_empty and (not source or self._may_change(top + path, inode)):
                tree.unlink(Link(parent.number, path[-1]))
        homes: dict[Names, int | None] = {(): home}
        for path, (_, inode) in source.items():
            if (place := homes.get(path[:-1])) and self._may_change(top + path, inode):
                if path in base and path in target and not beside and inode.is_regular:
                    merged = merge_attributes(base[path].inode, inode, target[path].inode)
                    inode = inode._replace(mode=merged.mode, uid=merged.uid, gid=merged.gid, xattrs=merged.xattrs)
                name = stem + path[-1].removeprefix(unit.name or b"")
                homes[path] = self._merge.place(top + path, inode, Link(place, name))
