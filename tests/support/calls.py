"""Path-based calls on a mount's tree with no kernel, and a stand-in for what the kernel would remember."""

import errno
import stat

from cbfs.manifest.inode import ROOT, SELF, Link
from mount.fs import attributes, content, namespace
from mount.fs.tree import FsError
from tests.support.memory import contents


class Calls:
    """Like the kernel, it keeps names, attributes and pages until it is told that they are stale."""

    def __init__(self, tree):
        self.tree = tree
        self.names, self.attributes, self.pages = {}, {}, {}
        tree.on_stale = self._invalidate

    def _invalidate(self, stale):
        for name in stale.names:
            self.names.pop(name, None)
        for kernel_id in stale.attributes | stale.contents:
            self.attributes.pop(kernel_id, None)
        for kernel_id in stale.contents:
            self.pages.pop(kernel_id, None)

    def forget_all(self):
        self.names, self.attributes, self.pages = {}, {}, {}
        for kernel_id, count in list(self.tree.identities.references.items()):
            if kernel_id not in self.tree.open_counts:
                self.tree.forget(kernel_id, count)

    def _lookup(self, parent, name):
        identities = self.tree.identities
        inode = namespace.lookup(self.tree, identities.number(parent), name)
        if inode is None:
            return None
        kernel_id = identities.id_for(inode.number)
        identities.references[kernel_id] = identities.references.get(kernel_id, 0) + 1
        return kernel_id

    def _id(self, path):
        kernel_id = ROOT
        for name in filter(None, path.split("/")):
            self.tree.directory(self.tree.identities.number(kernel_id))
            if (kernel_id := self._lookup(kernel_id, name.encode())) is None:
                raise FsError(errno.ENOENT)
        return kernel_id

    def _number(self, path):
        return self.tree.identities.number(self._id(path))

    def _link(self, path):
        parent, _, name = path.rpartition("/")
        return Link(self._number(parent), name.encode())

    def mkdir(self, path):
        namespace.create(self.tree, *self._link(path), stat.S_IFDIR | 0o755, SELF, SELF)

    def create(self, path):
        namespace.create(self.tree, *self._link(path), stat.S_IFREG | 0o644, SELF, SELF)

    def link(self, source, path):
        namespace.link(self.tree, self._number(source), *self._link(path))

    def unlink(self, path):
        self._id(path)
        namespace.remove(self.tree, *self._link(path), as_directory=False)

    def rmdir(self, path):
        namespace.remove(self.tree, *self._link(path), as_directory=True)

    def rename(self, source, target):
        namespace.rename(self.tree, self._link(source), self._link(target))

    def chmod(self, path, mode):
        inode = self.tree.inode(self._number(path))
        attributes.update(self.tree, inode, mode=stat.S_IFMT(inode.mode) | mode)

    def open(self, path):
        kernel_id = self._id(path)
        if self.inode(kernel_id).is_directory:
            raise FsError(errno.EISDIR)
        self.tree.open_counts[kernel_id] = self.tree.open_counts.get(kernel_id, 0) + 1
        return kernel_id

    def close(self, handle):
        self.tree.open_counts[handle] -= 1
        if not self.tree.open_counts[handle]:
            del self.tree.open_counts[handle]

    def inode(self, handle):
        return self.tree.inode(self.tree.identities.number(handle))

    def pwrite(self, handle, data, offset):
        content.write(self.tree, self.tree.identities.number(handle), offset, data)

    def ftruncate(self, handle, size):
        content.truncate(self.tree, self.tree.identities.number(handle), size)

    def read(self, handle):
        return content.read(self.tree, self.tree.identities.number(handle), 0, 2**40)

    def save(self, path, data):
        try:
            self.create(path)
        except FsError as refusal:
            if refusal.errno != errno.EEXIST:
                raise
        handle = self.open(path)
        try:
            self.ftruncate(handle, 0)
            self.pwrite(handle, data, 0)
        finally:
            self.close(handle)

    def contents(self):
        return contents(self.tree.state.draft, self.tree.read_extent)

    def remember(self, candidates):
        """Looks at everything, and at the absence of the candidate names."""
        self.names, self.attributes, self.pages = {}, {}, {}
        pending = [ROOT]
        while pending:
            kernel_id = pending.pop()
            inode = self.inode(kernel_id)
            self.attributes[kernel_id] = _shown(inode)
            if not inode.is_directory:
                self.pages[kernel_id] = self.read(kernel_id)
                continue
            for name in {*candidates, *(name for name, _ in self.tree.state.draft.children(inode.number))}:
                child = self.names[kernel_id, name] = self._lookup(kernel_id, name)
                pending += [child] if child else []

    def check_memory(self):
        number, draft = self.tree.identities.number, self.tree.state.draft
        for (parent, name), child in self.names.items():
            assert draft.lookup(number(parent), name) == (child and number(child)), f"the name {name} is stale"
        for kernel_id, shown in self.attributes.items():
            assert _shown(self.inode(kernel_id)) == shown
        for kernel_id, data in self.pages.items():
            if self.tree.home(number(kernel_id)).inode(number(kernel_id)):
                assert self.read(kernel_id) == data


def _shown(inode):
    return inode.mode, inode.size, inode.mtime_ns, len(inode.links), inode.subdirectories
