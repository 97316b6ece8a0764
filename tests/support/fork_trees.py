"""A parent, a fork and their merge base, held in memory."""

import stat

from cbfs.forks.plan import MergePlan, Request
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import inline
from cbfs.manifest.inode import new_version
from cbfs.manifest.links import add_link
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import split_path
from cbfs.volume.importer import Importer
from cbfs.volume.path_edits import PathEditor
from tests.support.memory import MemoryPacks, contents

FORKED, WRITTEN, NOW = 100, 200, 300


class Side:
    """Each method is one commit."""

    def __init__(self, packs, snapshot):
        self.packs, self.snapshot, self._numbering = packs, snapshot, Numbering()

    def commit(self, draft):
        self.snapshot = self.packs.commit(self.snapshot, draft)

    def _edit(self, action):
        action(draft := Draft(self.snapshot))
        self.commit(draft)

    def _paths(self, action):
        self._edit(lambda draft: action(PathEditor(draft, self._numbering, WRITTEN)))

    def _change(self, path, change, data=None):
        def edit(draft):
            old = paths.resolve(draft, split_path(path))
            draft.change(old, change(old))
            if data is not None:
                draft.set_content(old.number, inline(data))

        self._edit(edit)

    def inode(self, path):
        return paths.find(self.snapshot, split_path(path))

    def save(self, path, data):
        """As an editor does, with a new inode."""

        def put(draft):
            PathEditor(draft, self._numbering, WRITTEN).make_directories(split_path(path)[:-1])
            if (old := self.inode(path)) and not old.is_directory:
                PathEditor(draft, self._numbering, WRITTEN).remove(split_path(path), False)
            importer = Importer(draft, None, None, self._numbering, WRITTEN)
            importer.put_extents(split_path(path), inline(data), len(data))

        self._edit(put)

    def write(self, path, data):
        """In place."""
        size = len(data)
        self._change(path, lambda old: old._replace(size=size, allocated=size, version=new_version()), data)

    def symlink(self, path, target):
        self.save(path, target)
        self._change(path, lambda old: old._replace(mode=stat.S_IFLNK | 0o777))

    def chmod(self, path, mode):
        self._change(path, lambda old: old._replace(mode=stat.S_IFMT(old.mode) | mode))

    def link(self, source, path):
        def link(draft):
            parent = PathEditor(draft, self._numbering, WRITTEN).make_directories(split_path(path)[:-1])
            add_link(draft, paths.resolve(draft, split_path(source)), parent, split_path(path)[-1], WRITTEN)

        self._edit(link)

    def mkdir(self, path):
        self._paths(lambda editor: editor.mkdir(split_path(path), True, False))

    def move(self, source, target):
        self._paths(lambda editor: editor.rename(split_path(source), split_path(target)))

    def remove(self, path):
        self._paths(lambda editor: editor.remove(split_path(path), True))

    def tree(self):
        return contents(self.snapshot, self.packs.read_extent)

    def files(self):
        return {path: data for path, data in self.tree().items() if data is not None}


class Family:
    def __init__(self, files=(), prepare=lambda _: None):
        self.packs = MemoryPacks()
        self.parent = Side(self.packs, self.packs.empty())
        for path, data in dict(files).items():
            self.parent.save(path, data)
        prepare(self.parent)
        self.fork, self.base = Side(self.packs, self.parent.snapshot), Side(self.packs, self.parent.snapshot)

    def _run(self, source, target, selected, resolve, is_trusted):
        request = Request(("ours", "theirs"), list(map(split_path, selected)), resolve, is_trusted)
        trees = self.base.snapshot, source.snapshot, target.snapshot
        plan = MergePlan(trees, request, self.packs.read_extent, FORKED, NOW)
        if resolve or not plan.result().conflicts:
            self.base.commit(plan.next_base())
            target.commit(plan.draft)
        return plan.result()

    def merge(self, *selected, resolve=None):
        return self._run(self.fork, self.parent, selected, resolve, False)

    def update(self, *selected, resolve=None):
        return self._run(self.parent, self.fork, selected, resolve, True)
