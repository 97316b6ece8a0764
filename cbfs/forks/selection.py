"""Which of the source's changes a merge may take: those under its paths, less what would run unasked."""

from collections.abc import Sequence

from cbfs.errors import NotFoundError
from cbfs.forks.contents import Version, is_same_content
from cbfs.forks.pairs import Entry, Pair, TreeChanges, attributes
from cbfs.forks.regions import Regions
from cbfs.forks.target import TargetTree
from cbfs.git.categories import Category, Classifier
from cbfs.git.config import MAX_CONFIG_SIZE, is_plain_config
from cbfs.manifest import paths
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import Names


def _is_under(path: Names, tops: Sequence[Names]) -> bool:
    return any(path[: len(top)] == top for top in tops)


class Selection:
    """With `is_trusted`, what runs unasked is taken even if it is not named."""

    def __init__(
        self,
        changes: TreeChanges,
        tree: TargetTree,
        regions: Regions,
        read: ExtentReader,
        named: Sequence[Names],
        is_trusted: bool,
    ) -> None:
        self.category = Classifier(changes.old, changes.new, read).category
        self._category_in_target = Classifier(tree.before, tree.before, read).category
        self._changes = changes
        self._tree = tree
        self._regions = regions
        self._read = read
        self._is_trusted = is_trusted
        self._named = {path: self._category_of_named(path) for path in named}
        # A file's hard links are merged together.
        under = (pair for pair in changes.pairs if any(_is_under(entry.path, named) for entry in pair.entries))
        self._files = {entry.inode.number for pair in under for entry in pair.entries if len(entry.inode.links) > 1}

    def _category_of_named(self, path: Names) -> Category:
        if (inode := paths.find(self._changes.new, path) or paths.find(self._changes.old, path)) is None:
            raise NotFoundError(
                f"{paths.show(path)} is not in the side that is being merged; name it as that side does"
            )
        # Naming a directory such as `.git/hooks` names all that it holds.
        if inode.is_directory and self.category((*path, b"_"), False) is Category.RUNS_UNASKED:
            return Category.RUNS_UNASKED
        return self.category(path, inode.is_directory)

    def _is_named(self, path: Names, category: Category) -> bool:
        return _is_under(path, [top for top, found in self._named.items() if found is category])

    def includes(self, pairs: Sequence[Pair], *more: Names) -> bool:
        entries = [entry for pair in pairs for entry in pair.entries]
        if not self._named or any(entry.inode.number in self._files for entry in entries):
            return True
        return any(_is_under(path, list(self._named)) for path in (*more, *(entry.path for entry in entries)))

    def is_minor(self, path: Names, is_directory: bool) -> bool:
        # A whole repository counts as its work tree does.
        path = path[:-1] if is_directory and path[-1:] == (b".git",) else path
        category = self.category(path, is_directory)
        return category in (Category.IGNORED, Category.GIT) and not self._is_named(path, category)

    def may_change(self, path: Names, inode: Inode) -> bool:
        is_risky = self.category(path, inode.is_directory) is Category.RUNS_UNASKED
        return not is_risky or self._is_trusted or self._is_named(path, Category.RUNS_UNASKED)

    def _runs(self, places: Sequence[tuple[Names, Names]], inside: Names, inode: Inode) -> list[bool]:
        return [
            Category.RUNS_UNASKED
            in (
                self.category(own + inside, inode.is_directory),
                self._category_in_target(there + inside, inode.is_directory),
            )
            for own, there in places
        ]

    def _is_new_plain_config(self, new: Entry) -> bool:
        """A repository that was made or cloned in the fork needs its config, which can hold nothing that runs."""
        is_config = new.link.name == b"config" and self.category(new.path[:-1], True) is Category.GIT
        if not (is_config and new.inode.is_regular and new.inode.size <= MAX_CONFIG_SIZE):
            return False
        is_new = self._tree.counterpart(new.link.parent) is None and self._changes.earlier(new.link.parent) is None
        return is_new and is_plain_config(Version(self._changes.new, new.inode).read(self._read, MAX_CONFIG_SIZE))

    def _is_harmless(self, pair: Pair) -> bool:
        old, new = pair.old, pair.new
        if old is None or new is None:
            return new is not None and self._is_new_plain_config(new)
        if pair.is_moved or pair.is_directory or attributes(old.inode) != attributes(new.inode):
            return False
        return is_same_content(Version(self._changes.old, old.inode), Version(self._changes.new, new.inode), self._read)

    def holds_back(self, pair: Pair) -> bool:
        """A change is judged both by its own paths and by those that it would have in the target."""
        named = (e.path in self._named or self._is_named(e.path, Category.RUNS_UNASKED) for e in pair.entries)
        if self._is_trusted or any(named):
            return False
        places, inode = list(self._regions.places(pair)), pair.entries[0].inode
        if any(self._runs(places, (), inode)):
            return not self._is_harmless(pair)
        if not (pair.old and pair.is_moved and pair.is_directory):
            return False
        below = (*paths.walk(self._changes.old, pair.old.inode), *paths.walk(self._changes.new, inode))
        return any(len(set(self._runs(places, inside, each))) > 1 for inside, each in below)
