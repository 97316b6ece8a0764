"""Choosing which differences a review lists, and counting the rest."""

import os
from collections import Counter
from collections.abc import Iterable

from cbfs.git.categories import Category, Classifier
from cbfs.history.changes import ChangeKind
from cbfs.immutable import immutable
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.paths import Names, find
from cbfs.manifest.snapshot import Snapshot
from cbfs.review.comparison import Comparison
from cbfs.review.files import Change, File, is_equal, is_known_equal
from cbfs.review.renames import Renames

_MOST_VISIBLE_FIRST = (Category.RUNS_UNASKED, Category.WORK, Category.IGNORED, Category.GIT)


@immutable
class Hidden:
    """The changed paths that are not listed. They are not read, so one that was rewritten as it was may be counted."""

    git: int
    ignored: int
    ignored_directories: tuple[str, ...]
    """The outermost ignored directories that hold some of them, the fullest first."""


@immutable
class Listing:
    changes: tuple[Change, ...]
    hidden: Hidden
    may_lack_renames: bool


class _Subtrees:
    def __init__(self, tops: Iterable[Names]) -> None:
        self._tops = set(tops)
        self._depths = {len(top) for top in self._tops}

    def __contains__(self, names: Names) -> bool:
        return any(names[:depth] in self._tops for depth in self._depths)


class Lister:
    """It reads the manifests, so it is made and used in a worker thread."""

    def __init__(self, old: Snapshot, new: Snapshot, paths: list[Names], everything: bool, read: ExtentReader) -> None:
        self._read = read
        self._comparison = Comparison(old, new)
        self._classifier = Classifier(old, new, read)
        self._selected = _Subtrees(paths or [()])
        self._above_selected = {names[:depth] for names in paths for depth in range(len(names))}
        named = [File(view, names, inode) for names in paths for view in (old, new) if (inode := find(view, names))]
        unknown = set(paths).difference(file.names for file in named)
        self.unknown_paths = tuple(os.fsdecode(b"/".join(names)) for names in sorted(unknown))
        # Naming a project's directory is no request for its `node_modules`. Naming `node_modules` is.
        revealed = [file.names for file in named if file.names and self._category(file) is not Category.WORK]
        self._revealed = _Subtrees([()] if everything else revealed)

    def _category(self, *files: File | None) -> Category:
        places = {(file.names, file.inode.is_directory) for file in files if file}
        return min((self._classifier.category(*place) for place in places), key=_MOST_VISIBLE_FIRST.index)

    def _is_wanted(self, names: Names) -> bool:
        return names in self._selected or names in self._above_selected

    def _is_one_move(self, old: File, new: File) -> bool:
        """Whether one line says enough, so that what the directory holds need not be looked at."""
        return all(
            file.names in self._selected
            and self._category(file) is Category.WORK
            and not self._classifier.may_hold_hooks(file.names)
            for file in (old, new)
        )

    def listing(self, by_file: bool) -> Listing:
        """With `by_file`, a renamed directory is listed as a rename of each file in it."""
        changes: list[Change] = []
        git, ignored = 0, Counter[Names]()
        for found in self._comparison.pairs(self._is_wanted, lambda *ends: not by_file and self._is_one_move(*ends)):
            if (change := self._possible_change(*found)) is None:
                continue
            if change.category is Category.WORK or change.warning or change.file.names in self._revealed:
                changes += self._confirmed(change)
            elif change.category is Category.GIT:
                git += 1
            else:
                ignored[change.file.names[: None if change.is_directory else -1]] += 1
        changes, is_partial = self._with_renames(changes)
        changes.sort(key=lambda change: (change.file.names, change.new is not None))
        return Listing(tuple(changes), Hidden(git, ignored.total(), self._outermost(ignored)), is_partial)

    def _possible_change(self, old: File | None, new: File | None, is_move: bool) -> Change | None:
        """Decides from the manifests alone."""
        file = next(side for side in (new, old) if side)
        if file.names not in self._selected:
            return None
        if not (old and new):
            is_implied = (
                file.inode.is_directory and file.names[-1] != b".git" and any(file.view.children(file.inode.number))
            )
            kind = None if is_implied else ChangeKind.ADDED if new else ChangeKind.REMOVED
        elif is_move:
            kind = ChangeKind.RENAMED
        elif file.inode.is_directory or is_known_equal(old, new):
            kind = None if old.inode.mode == new.inode.mode else ChangeKind.METADATA
        else:
            kind = ChangeKind.MODIFIED
        return Change(kind, self._category(old, new), old, new) if kind else None

    def _confirmed(self, change: Change) -> list[Change]:
        old, new = change.old, change.new
        if not (change.kind is ChangeKind.MODIFIED and old and new and is_equal(old, new, self._read)):
            return [change]
        return [] if old.inode.mode == new.inode.mode else [Change(ChangeKind.METADATA, change.category, old, new)]

    def _with_renames(self, changes: list[Change]) -> tuple[list[Change], bool]:
        # A rename shows no text, and what becomes a hook has to be read. Git's own files have no renames worth showing.
        movable = [change for change in changes if change.category in (Category.WORK, Category.IGNORED)]
        removed = [change.file for change in movable if change.kind is ChangeKind.REMOVED]
        added = [change.file for change in movable if change.kind is ChangeKind.ADDED]
        renames = Renames(removed, added, self._read)
        taken = {
            end
            for old, new, _ in renames.found
            for end in ((ChangeKind.REMOVED, old.names), (ChangeKind.ADDED, new.names))
        }
        kept = [change for change in changes if (change.kind, change.file.names) not in taken]
        kept += (
            Change(ChangeKind.RENAMED, self._category(old, new), old, new, score) for old, new, score in renames.found
        )
        return kept, renames.is_partial

    def _outermost(self, counts: Counter[Names]) -> tuple[str, ...]:
        tops = Counter[str]()
        for directory, count in sorted(counts.items()):
            above = (directory[:depth] for depth in range(1, len(directory) + 1))
            if top := next((each for each in above if self._classifier.category(each, True) is Category.IGNORED), None):
                tops[os.fsdecode(b"/".join(top))] += count
        return tuple(path for path, _ in tops.most_common())
