"""Working out a merge: which changes it takes, what the target becomes, and what the next merge base is."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cbfs.errors import NotFoundError
from cbfs.forks.contents import Write
from cbfs.forks.pairs import Pair, tree_changes
from cbfs.forks.results import Conflict, ConflictKind, MergeResult, Resolution
from cbfs.forks.target import TargetTree
from cbfs.forks.tree_merge import Rules, TreeMerge
from cbfs.forks.units import Unit, Units
from cbfs.git.categories import Category, Classifier
from cbfs.git.repository_merge import RepositoryMerge, git_directory_of, is_ordinary, merge_repository
from cbfs.history.restore import restore_tree
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, ExtentReader
from cbfs.manifest.inode import Inode
from cbfs.manifest.links import required
from cbfs.manifest.paths import Names, path_of
from cbfs.manifest.snapshot import Snapshot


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
    units: dict[Unit, list[Pair]] = field(default_factory=dict)
    repositories: dict[Names, list[Pair]] = field(default_factory=dict)
    unselected: list[Pair] = field(default_factory=list)
    held: list[Pair] = field(default_factory=list)


def _text(path: Names) -> str:
    return os.fsdecode(b"/".join(path))


def _is_under(path: Names, tops: Sequence[Names]) -> bool:
    return any(path[: len(top)] == top for top in tops)


class MergePlan:
    """It reads the three trees, so it runs in a worker thread. `forked_ns` is when the two sides parted."""

    def __init__(
        self,
        trees: tuple[Snapshot, Snapshot, Snapshot],
        request: Request,
        read: ExtentReader,
        write: Write,
        forked_ns: int,
        now_ns: int,
    ) -> None:
        self._base, self._source, target = trees
        self._request = request
        self._read = read
        self._write = write
        self._oldest_ns = forked_ns if target.revision.root != self._base.revision.root else now_ns
        self._changes = tree_changes(self._base, self._source)
        self._category = Classifier(self._base, self._source, read).category
        self._tree = TargetTree(target, self._changes, now_ns)
        self._units = Units(self._changes, self._tree, read)
        self._named = self._check_paths()
        # A file's hard links are merged together.
        named = (pair for pair in self._changes.pairs if any(_is_under(e.path, request.paths) for e in pair.entries))
        self._selected_files = {e.inode.number for pair in named for e in pair.entries if len(e.inode.links) > 1}
        rules = Rules(read, write, request.resolve, request.labels, self._is_minor, self._mtime)
        self._merge = TreeMerge(self._changes, self._tree, rules)
        self._sorted = self._sort()
        self._repositories: dict[Names, RepositoryMerge] = {}
        self._run()

    @property
    def draft(self) -> Draft:
        return self._tree.draft

    def _check_paths(self) -> dict[Names, Category]:
        named = {}
        for path in self._request.paths:
            if (inode := paths.find(self._source, path) or paths.find(self._base, path)) is None:
                raise NotFoundError(f"{paths.show(path)} is not in {self._request.labels[1]}, and never was")
            # What a directory holds says whether naming it names something that runs unasked.
            probe = self._category((*path, b"_"), False) if inode.is_directory else Category.WORK
            own = self._category(path, inode.is_directory) if path else Category.WORK
            named[path] = probe if probe is Category.RUNS_UNASKED else own
        return named

    def _is_named(self, path: Names, category: Category) -> bool:
        return _is_under(path, [top for top, found in self._named.items() if found is category])

    def _is_minor(self, path: Names, is_directory: bool) -> bool:
        # A whole repository counts as its work tree does.
        path = path[:-1] if is_directory and path[-1:] == (b".git",) else path
        category = self._category(path, is_directory) if path else Category.WORK
        return category in (Category.IGNORED, Category.GIT) and not self._is_named(path, category)

    def _mtime(self, path: Names, inode: Inode) -> int:
        """Sources look changed. Build outputs look older than any source that the target has changed by itself."""
        category = self._category(path, False)
        if category is Category.IGNORED:
            return min(inode.mtime_ns, self._oldest_ns)
        return inode.mtime_ns if category is Category.GIT else self._tree.now_ns

    def _may_bring(self, path: Names, inode: Inode) -> bool:
        is_risky = self._category(path, inode.is_directory) is Category.RUNS_UNASKED
        return not is_risky or self._request.is_trusted or self._is_named(path, Category.RUNS_UNASKED)

    def _is_held(self, pair: Pair) -> bool:
        old, new = pair.old, pair.new
        if old and not new and not paths.find(self._source, old.path[:-1]) and git_directory_of(self._base, old.path):
            # A repository that is removed takes its hooks along.
            return bool(git_directory_of(self._source, old.path)) and not self._may_bring(old.path, old.inode)
        if old and new and pair.is_moved and pair.is_directory and not self._request.is_trusted:
            for inside, inode in paths.walk(self._source, new.inode):
                if not self._may_bring(new.path + inside, inode) and self._may_bring(old.path + inside, inode):
                    return True
        return not all(self._may_bring(entry.path, entry.inode) for entry in pair.entries)

    def _in_target(self, directory: Names) -> Inode | None:
        """Returns the target's version of one of the source's git directories, if it is a git directory there too."""
        found = self._tree.counterpart(paths.resolve(self._source, directory).number)
        path = tuple(path_of(self._tree.before, found.links[0]).split(b"/")) if found else ()
        return found if found and git_directory_of(self._tree.before, path) == path else None

    def _repository_of(self, path: Names) -> Names | Unit | None:
        """Returns the git directory around a path if both sides have it, and a unit if one has removed it."""
        new, old = (git_directory_of(view, path) for view in (self._source, self._base))
        if new and len(new) >= len(old or ()) and self._in_target(new):
            return new
        if old and not (new and len(new) > len(old)):
            return Unit(old, True, ConflictKind.REPOSITORY)
        return None

    def _sort(self) -> _Sorted:
        result, repositories = _Sorted(), dict[Names, Names | Unit | None]()
        for pair in self._changes.pairs:
            directory = pair.path if pair.is_directory and not pair.is_moved else pair.path[:-1]
            if directory not in repositories:
                repositories[directory] = self._repository_of(directory)
            around = repositories[directory]
            if self._is_held(pair):
                (result.held if self._is_selected([pair]) else result.unselected).append(pair)
            elif isinstance(around, Unit):
                result.units.setdefault(around, []).append(pair)
            elif around and pair.path != around and not is_ordinary(pair.path[len(around) :]):
                result.repositories.setdefault(around, []).append(pair)
            elif unit := self._units.database_of(pair):
                result.units.setdefault(unit, []).append(pair)
            else:
                (result.ordinary if self._is_selected([pair]) else result.unselected).append(pair)
        for unit in [unit for unit, pairs in result.units.items() if not self._is_selected(pairs, unit.path)]:
            result.unselected += result.units.pop(unit)
        for directory in [each for each in result.repositories if not self._is_selected([], each)]:
            result.unselected += result.repositories.pop(directory)
        return result

    def _is_selected(self, pairs: list[Pair], *more: Names) -> bool:
        touched = [*more, *(entry.path for pair in pairs for entry in pair.entries)]
        is_linked = any(entry.inode.number in self._selected_files for pair in pairs for entry in pair.entries)
        return not self._named or is_linked or any(_is_under(path, self._request.paths) for path in touched)

    def _run(self) -> None:
        tree, ordinary = self._tree, self._sorted.ordinary
        for unit, pairs in self._sorted.units.items():
            ordinary += self._units.merge(unit, pairs, self._merge, self._may_bring)
        self._merge.run(ordinary)
        for directory in self._sorted.repositories:
            source = paths.resolve(self._source, directory)
            if (target := self._in_target(directory)) and tree.draft.inode(target.number):
                self._repositories[directory] = merge_repository(
                    (self._base, self._changes.earlier(source.number)),
                    (self._source, source),
                    (tree.draft, required(tree.draft, target.number)),
                    self._request.labels[1],
                    self._read,
                    lambda data: self._write(data),
                    tree.numbering,
                    tree.now_ns,
                )

    def _shown(self, pairs: Sequence[Pair]) -> tuple[str, ...]:
        found = {pair.path for pair in pairs if self._category(pair.path, pair.is_directory) is not Category.GIT}
        return tuple(map(_text, sorted(found)))

    def result(self) -> MergeResult:
        outcome = self._merge.outcome
        repositories = tuple(_text(path) for path, merged in self._repositories.items() if merged.changed)
        return MergeResult(
            None,
            self._shown(outcome.changed) + repositories,
            tuple(Conflict(_text(path), kind) for path, kind in sorted(outcome.conflicts.items())),
            self._shown(self._sorted.held),
            self._shown(outcome.passed_over),
            tuple(
                (_text(path), *ref)
                for path, merged in self._repositories.items()
                for ref in (*merged.kept, *merged.replaced)
            ),
        )

    def next_base(self, write: Callable[[bytes], list[Extent]]) -> Draft:
        """Returns the source, less the changes that were not taken, as a change to the old base."""
        self._write, draft = write, Draft(self._base)
        restore_tree(draft, self._base, self._source)
        left = self._changes.undoing([*self._sorted.unselected, *self._sorted.held, *self._merge.outcome.passed_over])
        tree = TargetTree(draft, left, self._tree.now_ns, reuses_numbers=True)
        TreeMerge(left, tree, Rules(self._read, write, "theirs")).run(left.pairs)
        for directory, merged in self._repositories.items():
            if inode := tree.draft.inode(paths.resolve(self._source, directory).number):
                merged.adjust_base(tree.draft, inode)
        draft.absorb(tree.draft)
        return draft
