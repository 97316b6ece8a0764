"""The requests that differ in a mount with secrets. The kernel caches nothing of a file that may show a secret."""

import errno
import logging
import os
from contextlib import suppress

from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from cbfs.manifest.inode import Inode
from mount.kernel.files import APPENDS, FLAG_BITS, WRITES
from mount.kernel.handlers import handler
from mount.kernel.metadata import MetadataHandlers
from mount.secrets.grants import Withheld
from mount.secrets.resolving import Resolver
from mount.secrets.views import View
from mount.session import Session

log = logging.getLogger(__name__)


class SecretHandlers(MetadataHandlers):
    def __init__(self, session: Session, resolver: Resolver) -> None:
        super().__init__(session)
        self._resolver = resolver
        self._files = resolver.files

    def attributes(self, kernel_id: int, inode: Inode) -> EntryAttributes:
        entry = super().attributes(kernel_id, inode)
        if self._resolver.may_need_view(inode):
            entry.attr_timeout, entry.st_size = 0, self._files.size(inode)
            entry.st_blocks = max(entry.st_blocks, (entry.st_size - inode.size + inode.allocated + 511) // 512)
        return entry

    @handler()
    def _update(self, kernel_id: int) -> Withheld | None:
        try:
            self._resolver.update(self.number(kernel_id))
        except Withheld as withheld:
            return withheld
        finally:
            if self.tree.state.draft.unlogged:
                self.durability.arm()
        return None

    @handler()
    def _may_need_view(self, kernel_id: int) -> bool:
        return self._resolver.may_need_view(self.tree.inode(self.number(kernel_id)))

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        if await self._may_need_view(inode):
            # A file that cannot be opened can still be listed.
            with suppress(FUSEError):
                await self._update(inode)
        return await super().getattr(inode, ctx)

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        sees_nothing = flags & os.O_TRUNC or (flags & os.O_APPEND and flags & os.O_ACCMODE == os.O_WRONLY)
        if not sees_nothing and await self._may_need_view(inode) and await self._update(inode):
            await self.guarded(self._resolver.grants.refresh_unless_recent())
            if withheld := await self._update(inode):
                log.warning("a file could not be opened: %s", withheld.error)
                raise FUSEError(errno.EACCES if withheld.is_refusal else errno.EIO)
        return await super().open(inode, flags, ctx)

    def opened(self, kernel_id: int, flags: int) -> FileInfo:
        info, inode = super().opened(kernel_id, flags), self.tree.inode(self.number(kernel_id))
        if info.fh & WRITES:
            self._files.writers.setdefault(kernel_id, []).append(bool(info.fh & APPENDS))
        if self._resolver.may_need_view(inode):
            self._files.views.setdefault(inode.number, View(inode.version))
            info.keep_cache = False
        return info

    async def release(self, fh: int) -> None:
        if fh & WRITES:
            writers = self._files.writers[fh >> FLAG_BITS]
            writers.remove(bool(fh & APPENDS))
            if not writers:
                del self._files.writers[fh >> FLAG_BITS]
        await super().release(fh)

    @handler()
    def _read_shown(self, kernel_id: int, offset: int, size: int) -> bytes:
        return self._files.read(self.number(kernel_id), offset, size)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        if self.number(fh >> FLAG_BITS) in self._files.views:
            return await self._read_shown(fh >> FLAG_BITS, off, size)
        return await super().read(fh, off, size)

    def write_content(self, handle: int, offset: int, data: bytes) -> int:
        number = self.number(handle >> FLAG_BITS)
        if number not in self._files.views:
            return super().write_content(handle, offset, data)
        # The kernel appends at the end that it remembers, which a new value may have moved.
        offset = self._files.size(self.tree.inode(number)) if handle & APPENDS else offset
        return self._files.write(number, offset, data)

    def truncate(self, number: int, size: int) -> Inode:
        return self._files.truncate(number, size) if number in self._files.views else super().truncate(number, size)
