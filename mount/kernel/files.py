"""Requests on open files. A handle is the kernel's id for the inode, and two bits of its flags."""

import errno
import os

from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from cbfs.errors import IntegrityError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Unsent
from cbfs.manifest.inode import Inode
from cbfs.tree.nodes import NotCached
from mount.fs import attributes, content
from mount.fs.tree import FsError, Stale
from mount.kernel.handlers import handler
from mount.kernel.names import NameHandlers
from mount.kernel.read_ahead import ReadAhead
from mount.session import Session
from mount.sync.protocol import Prefetch

APPENDS, WRITES, FLAG_BITS = 1, 2, 2


class FileHandlers(NameHandlers):
    """`flush` is left unimplemented, which makes the kernel stop sending it."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._read_ahead = ReadAhead(session.pieces.objects)

    def opened(self, kernel_id: int, flags: int) -> FileInfo:
        counts = self.tree.open_counts
        counts[kernel_id] = counts.get(kernel_id, 0) + 1
        bits = APPENDS * bool(flags & os.O_APPEND) | WRITES * (flags & os.O_ACCMODE != os.O_RDONLY)
        return FileInfo(fh=kernel_id << FLAG_BITS | bits, keep_cache=True)

    def truncate(self, number: int, size: int) -> Inode:
        return content.truncate(self.tree, number, size)

    @handler()
    def open(self, kernel_id: int, flags: int, caller: RequestContext) -> FileInfo:
        number = self.number(kernel_id)
        self.tree.inode(number)
        if flags & os.O_TRUNC:
            emptied = self.truncate(number, 0)
            # The kernel drops these bits for every other kind of write.
            if caller.uid != 0 and attributes.drop_privileges(self.tree, emptied):
                self.tree.on_stale(Stale(attributes={kernel_id}))
            self.durability.arm()
        return self.opened(kernel_id, flags)

    @handler(changes=True)
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            entry = self.reference(self.make(parent, name, mode, caller))
        except FsError as error:
            # Another mount created the name after the kernel cached its absence. ESTALE forces a new lookup.
            is_stale = error.errno == errno.EEXIST and not flags & os.O_EXCL
            raise FsError(errno.ESTALE if is_stale else error.errno) from None
        return self.opened(entry.st_ino, flags), entry

    @handler()
    def release(self, handle: int) -> None:
        counts, kernel_id = self.tree.open_counts, handle >> FLAG_BITS
        counts[kernel_id] -= 1
        if not counts[kernel_id]:
            del counts[kernel_id]
            self._read_ahead.forget(kernel_id)

    @handler()
    def readlink(self, kernel_id: int, _: RequestContext) -> bytes:
        return content.read(self.tree, self.number(kernel_id), 0, 2**16)

    @handler()
    def _read_local(
        self, kernel_id: int, offset: int, size: int
    ) -> tuple[list[tuple[Extent, bytes | None]], int, Prefetch | None]:
        """Reads all locally available data in one step, so that a sync cannot delete it partway through."""
        number = self.number(kernel_id)
        extents, end = content.locate(self.tree, number, offset, size)
        parts: list[tuple[Extent, bytes | None]] = []
        for extent in extents:
            try:
                parts.append((extent, self.tree.read_extent(extent)))
            except NotCached:
                parts.append((extent, None))
            except IntegrityError as error:
                if isinstance(extent.source, Unsent):
                    self.tree.state.report_damage(str(error))
                raise
        if not offset:
            return parts, end, None
        return parts, end, self._read_ahead.note(kernel_id, self.tree.home(number).content(number), offset, end)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        parts, end, ahead = await self._read_local(fh >> FLAG_BITS, off, size)
        if ahead:
            await self.guarded(self.session.link.tell(ahead))
        fetch = self.session.pieces.fetch
        whole = [
            (extent, await self.guarded(fetch(extent.piece())) if data is None else data) for extent, data in parts
        ]
        return extent_lists.assemble(whole, off, end)

    @handler(changes=True)
    def write(self, handle: int, offset: int, data: bytes) -> int:
        return self.write_content(handle, offset, data)

    def write_content(self, handle: int, offset: int, data: bytes) -> int:
        tree, kernel_id = self.tree, handle >> FLAG_BITS
        number = self.number(kernel_id)
        if not handle & APPENDS or kernel_id not in tree.stale_sizes:
            return content.write(tree, number, offset, data)
        size = tree.inode(number).size
        if offset == size:
            del tree.stale_sizes[kernel_id]
        elif offset in tree.stale_sizes[kernel_id]:
            # The kernel appends at the end that it remembers, which would overwrite another mount's bytes.
            written = content.write(tree, number, size, data)
            tree.stale_sizes[kernel_id] = {offset + written}
            tree.on_stale(Stale(contents={kernel_id}))
            return written
        return content.write(tree, number, offset, data)

    async def fsync(self, fh: int, datasync: bool) -> None:
        await self.guarded(self.durability.sync_to_disk())
