"""What all request handlers share: waiting and retrying, turning failures into errnos, and attributes."""

import errno
import functools
import logging
import mmap
import os
import stat
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError

from cbfs.errors import CbfsError
from cbfs.manifest.inode import SELF, Inode
from cbfs.tree.nodes import NotCached
from mount.cache.reserve import is_disk_full
from mount.cache.spool import CacheFull
from mount.fs.tree import FsError
from mount.session import Session

log = logging.getLogger(__name__)

T = TypeVar("T")

KERNEL_CACHE_SECONDS = 86_400
"""The kernel is notified of every change, so it may cache entries and attributes for a long time."""

_BLOCK_SIZE = 128 * 1024
_DIRECTORY_SIZE = 4096


def handler(*, changes: bool = False) -> Callable[[Callable[..., T]], Callable[..., Coroutine[Any, Any, T]]]:
    """Turns a synchronous method into a request handler, which waits and retries after NotCached or CacheFull."""

    def decorate(method: Callable[..., T]) -> Callable[..., Coroutine[Any, Any, T]]:
        @functools.wraps(method)
        async def run(self: "Handlers", *arguments: Any) -> T:
            last_chance = False
            while True:
                try:
                    result = method(self, *arguments)
                except FsError as error:
                    raise FUSEError(error.errno) from None
                except NotCached as miss:
                    await self.guarded(self.session.pieces.hold(miss.piece))
                except CacheFull as full:
                    if last_chance:
                        raise FUSEError(errno.ENOSPC) from None
                    last_chance = not await self.guarded(self.session.syncer.make_room(full.disk))
                except Exception as error:
                    raise self.failure(error) from None
                else:
                    if changes and not self.durability.armed:
                        self.durability.arm()
                    return result

        return run

    return decorate


class Handlers(pyfuse3.Operations):
    supports_dot_lookup = False
    enable_writeback_cache = False
    enable_acl = True

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session
        self.tree = session.tree
        self.durability = session.durability
        self.identities = session.tree.identities
        self.number = session.tree.identities.number
        self.uid, self.gid = os.geteuid(), os.getegid()
        self._last_logged = ""

    def failure(self, error: Exception) -> FUSEError:
        """Converts an exception to a FUSEError, because any other kind would end the mount."""
        if isinstance(error, FUSEError):
            return error
        if isinstance(error, FsError):
            return FUSEError(error.errno)
        if isinstance(error, OSError) and is_disk_full(error):
            return FUSEError(errno.ENOSPC)
        if not isinstance(error, CbfsError):
            log.error("a request failed unexpectedly", exc_info=error)
        elif str(error) != self._last_logged:
            self._last_logged = str(error)
            log.warning("a request failed: %s", error)
        return FUSEError(errno.EIO)

    async def guarded(self, action: Awaitable[T]) -> T:
        try:
            return await action
        except Exception as error:
            raise self.failure(error) from None

    def attributes(self, kernel_id: int, inode: Inode) -> EntryAttributes:
        _, mode, uid, gid, atime, mtime, ctime, links, size, allocated, _, subdirectories, device, _ = inode
        if kernel_id in self.tree.stale_sizes:
            # The kernel is learning the true size, so a write at a page's start is now a mapped page, not an append.
            sizes = self.tree.stale_sizes
            sizes[kernel_id] = {end for end in sizes[kernel_id] if end % mmap.PAGESIZE}
        entry = EntryAttributes()
        entry.st_ino = kernel_id
        entry.entry_timeout = entry.attr_timeout = KERNEL_CACHE_SECONDS
        entry.st_mode = mode
        entry.st_uid = self.uid if uid == SELF else uid
        entry.st_gid = self.gid if gid == SELF else gid
        entry.st_rdev = device
        entry.st_blksize = _BLOCK_SIZE
        entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns = atime, mtime, ctime
        if stat.S_ISDIR(mode):
            entry.st_nlink = 2 + subdirectories if inode.is_linked else 0
            size = allocated = _DIRECTORY_SIZE
        else:
            entry.st_nlink = len(links)
        entry.st_size = size
        entry.st_blocks = (allocated + 511) // 512
        return entry

    def reference(self, inode: Inode) -> EntryAttributes:
        """Returns the attributes for a reply that gives the kernel one more reference to the inode, and counts it."""
        kernel_id = self.identities.id_for(inode.number)
        entry, references = self.attributes(kernel_id, inode), self.identities.references
        references[kernel_id] = references.get(kernel_id, 0) + 1
        return entry
