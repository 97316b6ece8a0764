"""Requests that look up, make, remove and move names."""

import stat
from collections.abc import Sequence

from pyfuse3 import EntryAttributes, RequestContext

from cbfs.manifest.inode import Inode, Link, stored_id
from mount.fs import namespace
from mount.kernel.handlers import KERNEL_CACHE_SECONDS, Handlers, handler

_ABSENT = EntryAttributes()
_ABSENT.st_ino = 0
_ABSENT.entry_timeout = KERNEL_CACHE_SECONDS


class NameHandlers(Handlers):
    def make(
        self, parent: int, name: bytes, mode: int, caller: RequestContext, device: int = 0, target: bytes = b""
    ) -> Inode:
        owner = stored_id(caller.uid, self.uid), stored_id(caller.gid, self.gid)
        umask = 0 if target else caller.umask
        directory = self.number(parent)
        return namespace.create(self.tree, directory, name, mode, *owner, device=device, target=target, umask=umask)

    @handler()
    def lookup(self, parent: int, name: bytes, _: RequestContext) -> EntryAttributes:
        inode = namespace.lookup(self.tree, self.number(parent), name)
        return self.reference(inode) if inode else _ABSENT

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        try:
            for kernel_id, times in inode_list:
                self.tree.forget(kernel_id, times)
        except Exception as error:
            self.failure(error)

    @handler(changes=True)
    def mknod(self, parent: int, name: bytes, mode: int, device: int, caller: RequestContext) -> EntryAttributes:
        return self.reference(self.make(parent, name, mode, caller, device=device))

    @handler(changes=True)
    def mkdir(self, parent: int, name: bytes, mode: int, caller: RequestContext) -> EntryAttributes:
        return self.reference(self.make(parent, name, mode, caller))

    @handler(changes=True)
    def symlink(self, parent: int, name: bytes, target: bytes, caller: RequestContext) -> EntryAttributes:
        return self.reference(self.make(parent, name, stat.S_IFLNK | 0o777, caller, target=target))

    @handler(changes=True)
    def link(self, kernel_id: int, parent: int, name: bytes, _: RequestContext) -> EntryAttributes:
        return self.reference(namespace.link(self.tree, self.number(kernel_id), self.number(parent), name))

    @handler(changes=True)
    def unlink(self, parent: int, name: bytes, _: RequestContext) -> None:
        namespace.remove(self.tree, self.number(parent), name, as_directory=False)

    @handler(changes=True)
    def rmdir(self, parent: int, name: bytes, _: RequestContext) -> None:
        namespace.remove(self.tree, self.number(parent), name, as_directory=True)

    @handler(changes=True)
    def rename(self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, _: RequestContext) -> None:
        namespace.rename(self.tree, Link(self.number(parent), name), Link(self.number(new_parent), new_name), flags)
