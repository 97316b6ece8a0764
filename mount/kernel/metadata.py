"""Requests about attributes, extended attributes and free space."""

import errno
import stat
from functools import partial

import trio
from blake3 import blake3
from pyfuse3 import EntryAttributes, FUSEError, RequestContext, SetattrFields, StatvfsData, get_sup_groups

from cbfs.manifest.extents import Stored
from cbfs.manifest.inode import MAX_NAME_SIZE, Inode, shown_id, stored_id
from mount.fs import acls, attributes
from mount.fs.tree import FsError
from mount.kernel.files import FLAG_BITS, FileHandlers
from mount.kernel.handlers import handler
from mount.sync.protocol import Data, Locate, expect

_STATFS_BLOCK = 4096
_FREE_INODES = 2**31 - 1
_HASH_STEP = 2**20


class MetadataHandlers(FileHandlers):
    @handler()
    def getattr(self, kernel_id: int, _: RequestContext) -> EntryAttributes:
        return self.attributes(kernel_id, self.tree.inode(self.number(kernel_id)))

    @handler(changes=True)
    def setattr(
        self, kernel_id: int, wanted: EntryAttributes, fields: SetattrFields, _: int | None, __: RequestContext
    ) -> EntryAttributes:
        inode = self.tree.inode(self.number(kernel_id))
        changed = {}
        if fields.update_mode:
            changed["mode"] = stat.S_IFMT(inode.mode) | stat.S_IMODE(wanted.st_mode)
        if fields.update_uid:
            changed["uid"] = stored_id(wanted.st_uid, self.uid)
        if fields.update_gid:
            changed["gid"] = stored_id(wanted.st_gid, self.gid)
        if fields.update_atime:
            changed["atime_ns"] = wanted.st_atime_ns
        if fields.update_mtime:
            changed["mtime_ns"] = wanted.st_mtime_ns
        if fields.update_size:
            inode = self.truncate(inode.number, wanted.st_size)
        else:
            self.tree.admit()
        return self.attributes(kernel_id, attributes.update(self.tree, inode, **changed))

    @handler()
    def statfs(self, _: RequestContext) -> StatvfsData:
        state, data = self.tree.state, StatvfsData()
        data.f_bsize = data.f_frsize = _STATFS_BLOCK
        data.f_blocks = self.session.welcome.quota_bytes // _STATFS_BLOCK
        data.f_bfree = max(0, data.f_blocks + state.file_bytes // -_STATFS_BLOCK)
        data.f_bavail = min(data.f_bfree, max(0, self.tree.byte_limit - state.file_bytes) // _STATFS_BLOCK)
        data.f_ffree = data.f_favail = _FREE_INODES
        added_inodes = sum(layer.added_inodes for layer in state.layers())
        data.f_files = _FREE_INODES + state.snapshot.revision.inode_count + added_inodes
        data.f_namemax = MAX_NAME_SIZE
        return data

    @handler(changes=True)
    def setxattr(self, kernel_id: int, name: bytes, value: bytes | None, caller: RequestContext) -> None:
        if name in acls.NAMES:
            attributes.set_acl(self.tree, self.number(kernel_id), name, value, partial(self._keeps_setgid, caller))
        else:
            attributes.set_xattr(self.tree, self.number(kernel_id), name, value)

    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.setxattr(inode, name, None, ctx)

    def _keeps_setgid(self, caller: RequestContext, inode: Inode) -> bool:
        """The kernel applies this rule to `chmod` itself, and leaves it to the filesystem for an ACL."""
        group = shown_id(inode.gid, self.gid)
        try:
            return caller.uid == 0 or caller.gid == group or group in get_sup_groups(caller.pid)
        except (OSError, RuntimeError):
            return False

    @handler()
    def listxattr(self, kernel_id: int, caller: RequestContext) -> list[bytes]:
        """The `cbfs.*` names are left out, or `cp -a` and `rsync -X` would try to copy them."""
        names = [name for name, _ in self.tree.inode(self.number(kernel_id)).xattrs]
        return [name for name in names if caller.uid == 0 or not name.startswith(b"trusted.")]

    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if name == b"security.capability":
            # The kernel asks before every write, so the usual answer has a fast path.
            change = self.tree.state.draft.changes.get(self.number(inode))
            if change and change.after and not change.after.xattrs:
                raise FUSEError(errno.ENODATA)
        if name == b"cbfs.content_hash":
            return await self._content_hash(inode)
        if name == b"cbfs.shards":
            return await self.guarded(self._shards(inode))
        return await self._plain_xattr(inode, name)

    @handler()
    def _plain_xattr(self, kernel_id: int, name: bytes) -> bytes:
        number, welcome, state = self.number(kernel_id), self.session.welcome, self.tree.state
        if not name.startswith(b"cbfs."):
            return attributes.get_xattr(self.tree, number, name)
        if name == b"cbfs.encrypted":
            return b"aes-256-gcm" if welcome.private else b"none"
        if name == b"cbfs.erasure":
            return welcome.erasure.encode()
        if name != b"cbfs.status":
            raise FsError(errno.ENODATA)
        if number in self.tree.home(number).changes:
            return b"dirty"
        return b"syncing" if state.frozen and number in state.frozen.draft.changes else b"committed"

    @handler()
    def _file(self, kernel_id: int) -> tuple[Inode, Stored | None]:
        inode = self.tree.inode(self.number(kernel_id))
        if not stat.S_ISREG(inode.mode):
            raise FsError(errno.ENODATA)
        sources = (extent.source for extent in self.tree.home(inode.number).content(inode.number))
        return inode, next((source for source in sources if isinstance(source, Stored)), None)

    async def _content_hash(self, kernel_id: int) -> bytes:
        """Files are stored in pieces, so the hash of a whole one is worked out when it is asked for."""
        inode, _ = await self._file(kernel_id)
        hasher = blake3()
        for offset in range(0, inode.size, _HASH_STEP):
            hasher.update(await self.read(kernel_id << FLAG_BITS, offset, _HASH_STEP))
            await trio.lowlevel.checkpoint()
        return hasher.hexdigest(8).encode()

    async def _shards(self, kernel_id: int) -> bytes:
        """Returns the shard locations of the file's first object. An inline or unsent file has none."""
        _, stored = await self._file(kernel_id)
        return expect(Data, await self.session.link.ask(Locate(stored.object_id))).data if stored else b""
