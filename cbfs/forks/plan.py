"""Working out a merge: what the target becomes, and what the next merge base is."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from cbfs.forks.contents import Version
from cbfs.forks.pairs import Pair, tree_changes
from cbfs.forks.regions import GitDirectory, Regions, Unit
from cbfs.forks.results import Conflict, ConflictKind, MergeResult, Resolution
from cbfs.forks.selection import Selection
from cbfs.forks.target import TargetTree
from cbfs.forks.tree_merge import Rules, TreeMerge, apply_changes
from cbfs.forks.units import Units
from cbfs.git.categories import Category
from cbfs.git.repository_merge import RepositoryMerge, merge_repository
from cbfs.history.restore import restore_tree
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader, inline
from cbfs.manifest.inode import Inode
from cbfs.manifest.links import required
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.text import TEXT_SAMPLE_SIZE, is_text

_DATABASE_ENDINGS = (b".db", b".duckdb", b".mdb")
_SQLITE_HEADER = b"SQLite format 3\0"


@dataclass(frozen=True, slots=True)
class Request:
    """`labels` name the target and the source. `is_trusted` brings what runs unasked even if it is not named."""

    labels: tuple[str, str]
    paths: Sequence[Names] = ()
    resolve: Resolution | None = None
    is_trusted: bool = False


@dataclass(slots=True)
class _Sorted:
    ordinary: list[Pair] = field(default_factory=list)
    regions: dict[Unit | GitDirectory, list[Pair]] = field(default_factory=dict)
    unselected: list[Pair] = field(default_factory=list)
    held: list[Pair] = field(default_factory=list)


def _text(path: Names) -> str:
    return os.fsdecode(b"/".join(path))


class MergePlan:
    """It reads the three trees, so it runs in a worker thread. `forked_ns` is when the two sides parted.

    What it writes stays in its drafts as inline extents, of any size.
    """

    def __init__(
        self,
        trees: tuple[Snapshot, Snapshot, Snapshot],
        request: Request,
        read: ExtentReader,
        forked_ns: int,
        now_ns: int,
    ) -> None:
        self._base, self._source, target = trees
        self._read = read
        self._oldest_ns = forked_ns if target.revision.root != self._base.revision.root else now_ns
        self._changes = changes = tree_changes(self._base, self._source)
        self._tree = tree = TargetTree(target, changes, now_ns)
        self._regions = Regions(changes, tree)
        self._selection = Selection(changes, tree, self._regions, read, request.paths, request.is_trusted)
        rules = Rules(read, request.resolve, request.labels, self._selection.is_minor, self._mtime)
        self._merge = TreeMerge(changes, tree, rules)
        self._units = Units(self._regions, tree, self._merge, read, self._selection.may_change)
        self._sorted = self._sort()
        self._repositories: dict[GitDirectory, RepositoryMerge] = {}
        self._run(request.labels[1])

    @property
    def draft(self) -> Draft:
        return self._tree.draft

    def _mtime(self, path: Names, inode: Inode) -> int:
        """Sources look changed. Build outputs look older than any source that the target has changed by itself."""
        category = self._selection.category(path, False)
        if category is Category.IGNORED:
            return min(inode.mtime_ns, self._oldest_ns)
        return inode.mtime_ns if category is Category.GIT else self._tree.now_ns

    def _by_region(self, pair: Pair) -> Iterator[tuple[Unit | GitDirectory | None, Pair]]:
        """A file that moves into a region or out of one is a removal and an addition."""
        old, new = (
            self._regions.of(entry, is_new) if entry else None
            for entry, is_new in ((pair.old, False), (pair.new, True))
        )
        if pair.old and pair.new and old != new and not pair.is_directory and pair.is_moved:
            yield from ((old, Pair(pair.old, None)), (new, Pair(None, pair.new)))
        else:
            yield None if pair.is_moved and old != new else new or old, pair

    def _sort(self) -> _Sorted:
        result, selection = _Sorted(), self._selection
        for whole in self._changes.pairs:
            for region, pair in self._by_region(whole):
                # A repository that is removed takes its hooks along.
                is_removed = (
                    isinstance(region, Unit) and region.kind is ConflictKind.REPOSITORY and not region.site.source
                )
                if not is_removed and selection.holds_back(whole):
                    (result.held if selection.includes([whole]) else result.unselected).append(pair)
                elif region:
                    result.regions.setdefault(region, []).append(pair)
                else:
                    (result.ordinary if selection.includes([whole]) else result.unselected).append(pair)
        for region, pairs in list(result.regions.items()):
            if not selection.includes(pairs if isinstance(region, Unit) else [], region.path):
                result.unselected += result.regions.pop(region)
        return result

    def _run(self, label: str) -> None:
        tree, ordinary = self._tree, self._sorted.ordinary
        for region, pairs in self._sorted.regions.items():
            if isinstance(region, Unit):
                ordinary += self._units.merge(region, pairs)
        self._merge.run(ordinary)
        for region, pairs in self._sorted.regions.items():
            base, source, target = region.site
            if isinstance(region, Unit):
                continue
            if source and target and (directory := tree.draft.inode(target)):
                old, new = (self._base, self._base.inode(base or 0)), (self._source, required(self._source, source))
                self._repositories[region] = merge_repository(
                    old, new, (tree.draft, directory), label, self._read, inline, tree.numbering, tree.now_ns
                )
            else:
                self._merge.outcome.passed_over += pairs

    def _shown(self, pairs: Iterable[Pair]) -> set[Names]:
        """Git's own files are shown as their `.git`."""
        category = self._selection.category
        is_git = {pair.path: category(pair.path, pair.is_directory) is Category.GIT for pair in pairs}
        return {path[: path.index(b".git") + 1] if is_git[path] else path for path in is_git}

    def result(self) -> MergeResult:
        outcome, repositories = self._merge.outcome, self._repositories.items()
        category = self._selection.category
        ignored = {pair.path for pair in outcome.changed if category(pair.path, pair.is_directory) is Category.IGNORED}
        changed = (self._shown(outcome.changed) - ignored) | {
            region.path for region, merged in repositories if merged.changed
        }
        return MergeResult(
            None,
            tuple(map(_text, sorted(changed))),
            len(ignored),
            tuple(map(_text, self._units.replaced_while_open)),
            tuple(Conflict(_text(path), kind) for path, kind in sorted(outcome.conflicts.items())),
            tuple(map(_text, sorted(self._shown(self._sorted.held)))),
            tuple(dict.fromkeys([*self.passed_over_data(), *map(_text, sorted(self._shown(outcome.passed_over)))])),
            tuple(
                (_text(each.path), *ref) for each, merged in repositories for ref in (*merged.kept, *merged.replaced)
            ),
        )

    def _is_output(self, pair: Pair) -> bool:
        """Whether an ignored file looks like a build's, which can be made again, and not like data or settings."""
        new = pair.new
        if new is None or not new.inode.is_regular:
            return True
        start = Version(self._source, new.inode).read(self._read, TEXT_SAMPLE_SIZE)
        if self._regions.of(new, True) or start.startswith(_SQLITE_HEADER) or new.link.name.endswith(_DATABASE_ENDINGS):
            return False
        return not is_text(start) or self._selection.is_minor(new.path[:-1], True)

    def passed_over_data(self) -> list[str]:
        """Returns the files that were passed over, less those that look like a build's outputs."""
        data = (pair for pair in self._merge.outcome.passed_over if not self._is_output(pair))
        return list(map(_text, sorted(self._shown(data))))

    def next_base(self) -> Draft:
        """Returns the source, less the changes that were not taken, as a change to the old base."""
        draft = Draft(self._base)
        restore_tree(draft, self._base, self._source)
        left = [*self._sorted.unselected, *self._sorted.held, *self._merge.outcome.passed_over]
        apply_changes(draft, self._changes.undoing(left), self._read, self._tree.now_ns)
        for region, merged in self._repositories.items():
            if inode := draft.inode(region.site.source or 0):
                merged.adjust_base(draft, inode)
        return draft
