"""Two commits held in memory to review, and the same trees on disk for real git."""

import os
import stat

from cbfs.manifest.extents import read_range
from cbfs.manifest.inode import ROOT, SELF
from cbfs.manifest.paths import walk
from cbfs.review.review import review
from mount.fs import namespace
from tests.support.machine import run
from tests.support.writers import Shared, Writer

GIT_ENVIRONMENT = {**os.environ, "GIT_CONFIG_GLOBAL": os.devnull, "LC_ALL": "C"}


class Project(Writer):
    def __init__(self, directory, shared=None):
        super().__init__(shared or Shared(), directory)
        self.packs, self.old = self.shared.packs, self.shared.commits[-1]

    def write(self, files):
        for path, data in files.items():
            parts = path.split("/")
            for depth in range(1, len(parts)):
                if not namespace.lookup(self.tree, *self._link("/".join(parts[:depth]))):
                    self.mkdir("/".join(parts[:depth]))
            self.save(path, data)

    def symlink(self, target, path):
        namespace.create(self.tree, *self._link(path), stat.S_IFLNK | 0o777, SELF, SELF, target=target)

    def mkfifo(self, path):
        namespace.create(self.tree, *self._link(path), stat.S_IFIFO | 0o644, SELF, SELF)

    def latest(self):
        self.sync()
        return self.shared.commits[-1]

    def begin(self, files=None):
        """What follows is the change to review."""
        self.write(files or {})
        self.old = self.latest()

    async def review(self, *paths, **options):
        return await review(self.packs, self.old, self.latest(), paths, **options)

    async def listed(self, *paths, **options):
        return lines(await self.review(*paths, **options))

    def files(self, snapshot):
        """What git can know of a tree: each path's mode and bytes."""
        return {
            b"/".join(names): (
                _git_mode(inode.mode),
                read_range(snapshot.content(inode.number), 0, inode.size, self.tree.read_extent),
            )
            for names, inode in walk(snapshot, snapshot.inode(ROOT))
            if not inode.is_directory
        }


def lines(review):
    return [" ".join(filter(None, (change.kind, change.old_path, change.path))) for change in review.changes]


async def patch_text(review, *arguments, **options):
    return b"".join([each.text async for each in review.patch(*arguments, **options)])


def _git_mode(mode):
    return stat.S_IFLNK if stat.S_ISLNK(mode) else 0o755 if mode & stat.S_IXUSR else 0o644


def lay_out(files, directory):
    directory.mkdir()
    for name, (mode, data) in files.items():
        path = directory / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if mode == stat.S_IFLNK:
            os.symlink(data, path)
        else:
            path.write_bytes(data)
            path.chmod(mode)
    return directory


def on_disk(directory):
    paths = [os.path.join(above, name) for above, some, others in os.walk(bytes(directory)) for name in some + others]
    found = {}
    for path in paths:
        if stat.S_ISLNK(mode := os.lstat(path).st_mode):
            found[os.path.relpath(path, bytes(directory))] = stat.S_IFLNK, os.readlink(path)
        elif stat.S_ISREG(mode):
            with open(path, "rb") as file:
                found[os.path.relpath(path, bytes(directory))] = _git_mode(mode), file.read()
    return found


def git_apply(patch, directory, *options):
    run(
        ["git", "apply", "--allow-empty", "--whitespace=nowarn", *options],
        cwd=directory,
        input=patch,
        env=GIT_ENVIRONMENT,
    )
