"""Two local copies of a repository, merged through trees in memory as a fork and its parent would be."""

import shutil

from cbfs.git.repository_merge import git_directory_of, is_ordinary, merge_repository
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import read_range
from cbfs.manifest.inode import ROOT
from tests.support.memory import contents
from tests.support.repositories import Trees, git

NOW_NS = 1_800_000_000 * 10**9


class Repository:
    def __init__(self, path):
        self.path = path
        self._count = 0

    def __call__(self, *arguments, **options):
        return git(self.path, *arguments, **options)

    def write(self, name, text="text\n"):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_text(text)

    def commit(self, name=None, text="text\n", *options):
        self._count += 1
        name = name or f"{self.path.name}-{self._count}"
        self.write(name, text)
        self("add", name)
        self("commit", "-m", f"{self.path.name} {self._count}", *options)
        return self("rev-parse", "HEAD")

    def refs(self, prefix="refs/"):
        lines = self("for-each-ref", "--format=%(refname) %(objectname)", prefix).splitlines()
        return {name.removeprefix(prefix): value for name, value in map(str.split, lines)}

    def stashes(self):
        return self("stash", "list", "--format=%H").split()

    def reachable(self):
        return set(self("rev-list", "--all", *self.stashes()).split())

    def status(self):
        return self("status", "--porcelain").splitlines()


class Pair:
    def __init__(self, parent):
        self.trees = Trees()
        self.parent, self.fork = parent, Repository(parent.path.with_name("fork"))
        shutil.copytree(parent.path, self.fork.path, symlinks=True)
        self.base = self.trees.load(parent.path)

    def merge(self, **options):
        return self._merge(self.fork, self.parent, **options)

    def update(self, **options):
        return self._merge(self.parent, self.fork, **options)

    def _merge(self, source, target, check=True):
        """Returns the result for the top repository. Where both sides changed an ordinary file, the source wins."""
        trees, results = self.trees, {}
        theirs, empty = trees.load(source.path), trees.empty()
        ours = trees.commit(empty, trees.load(target.path))
        draft, next_base, written = Draft(ours), Draft(theirs), []

        def write(data):
            written.extend(extents := trees.extents(data))
            return extents

        def read(extent):
            assert all(extent.source != each.source for each in written)
            return trees.read_extent(extent)

        repositories = self._merge_ordinary_files(theirs, draft)
        for names in repositories:
            old, new, own = ((view, paths.find(view, names)) for view in (self.base, theirs, draft))
            results[names] = merge_repository(old, new, own, source.path.name, read, write, trees.numbering, NOW_NS)
            results[names].adjust_base(next_base, new[1])
        self.base, merged = next_base, trees.commit(ours, draft)
        contents(merged, trees.read_extent)
        trees.save(merged, target.path)
        if check:
            target("fsck", "--strict")
        return results[min(results, key=len)]

    def _files(self, view):
        read = self.trees.read_extent
        files = ((names, inode) for names, inode in paths.walk(view, view.inode(ROOT)) if not inode.is_directory)
        return {names: (read_range(view.content(each.number), 0, each.size, read), each.mode) for names, each in files}

    def _merge_ordinary_files(self, source, draft):
        old, new = self._files(self.base), self._files(source)
        repositories = {git_directory_of(source, names) for names in new if names[-1] == b"HEAD"} - {None}
        repositories = {names for names in repositories if git_directory_of(draft, names) == names}
        for names in sorted({names for names, _ in old.items() ^ new.items()}, key=lambda names: names in new):
            top = git_directory_of(source, names)
            if top not in repositories or is_ordinary(names[len(top) :]):
                if parent := paths.find(draft, names[:-1]):
                    paths.remove_tree(draft, parent, names[-1], NOW_NS)
                if names in new:
                    if (above := paths.find(draft, names[:-1])) and not above.is_directory:
                        paths.remove_tree(draft, paths.find(draft, names[:-2]), names[-2], NOW_NS)
                    self.trees.add(draft, names, *new[names], NOW_NS)
        return repositories
