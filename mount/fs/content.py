"""A file's bytes: finding, writing and truncating them."""

import errno

from cbfs import zeros
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode, new_version
from cbfs.manifest.sizes import EXTENT_SIZE
from mount.cache.records import END_OF_FILE
from mount.cache.spool import MAX_APPEND_SIZE
from mount.fs.limits import EXTENT_BYTES
from mount.fs.rebasing import revive
from mount.fs.tree import FsError, Tree

MAX_FILE_SIZE = 2**53


def locate(tree: Tree, number: int, offset: int, length: int) -> tuple[list[Extent], int]:
    """The extents that a read covers, and where it ends."""
    end = max(offset, min(offset + length, tree.inode(number).size))
    return extent_lists.window(tree.home(number).content(number), offset, end), end


def read(tree: Tree, number: int, offset: int, length: int) -> bytes:
    found, end = locate(tree, number, offset, length)
    return extent_lists.assemble([(extent, tree.read_extent(extent)) for extent in found], offset, end)


def write(tree: Tree, number: int, offset: int, data: bytes) -> int:
    """Returns how many bytes were taken. Runs of zeros become holes."""
    if number in tree.deleted_elsewhere:
        number = revive(tree, number)
    data = data[:MAX_APPEND_SIZE]
    inode, home, end = tree.inode(number), tree.home(number), offset + len(data)
    if end > MAX_FILE_SIZE:
        raise FsError(errno.EFBIG)
    old = home.content(number)
    runs, growth = [(offset, data)], len(data)
    if growth >= zeros.BLOCK_SIZE:
        runs = list(zeros.data_runs(offset, data))
        growth = sum(len(run) for _, run in runs)
    stored = growth
    # A write inside an extent also splits it in two.
    extents = len(runs) + 1
    manifest_growth = extents * EXTENT_SIZE
    if growth == 1 or growth + manifest_growth > tree.stored_size_limit.known_free or not tree.has_quota_for(growth):
        growth -= extent_lists.allocated(extent_lists.window(old, offset, end))
    tree.admit(growth, manifest_growth)
    if tree.upload_limit and home is tree.state.draft and not tree.upload_limit.take(number, offset, end, stored):
        tree.refuse_for_quota()
    # glibc emulates `posix_fallocate` by writing a zero byte per block. As extents, those would fragment the file.
    if not data or (data == b"\0" and growth):
        runs = []
    tree.memory.take(extents * EXTENT_BYTES)
    new = [tree.state.spool.append(*run) for run in runs]
    if number not in home.contents:
        home.set_content(number, old)
    _record(tree, inode, max(inode.size, end), home.splice(number, offset, end, new))
    return len(data)


def truncate(tree: Tree, number: int, size: int) -> Inode:
    if size > MAX_FILE_SIZE:
        raise FsError(errno.EFBIG)
    if number in tree.deleted_elsewhere:
        number = revive(tree, number)
    inode, home = tree.inode(number), tree.home(number)
    if inode.is_directory:
        raise FsError(errno.EISDIR)
    if size > inode.size:
        tree.admit()
    if size == 0:
        home.set_content(number, ())
    return _record(tree, inode, size, home.splice(number, size, END_OF_FILE, ()) if size else -inode.allocated)


def _record(tree: Tree, inode: Inode, size: int, growth: int) -> Inode:
    now = tree.now_ns()
    # Every write comes here, and `_replace` takes twice as long.
    number, mode, uid, gid, atime, _, _, links, _, allocated, _, _, device, xattrs = inode
    updated = Inode(
        number, mode, uid, gid, atime, now, now, links, size, allocated + growth, new_version(), 0, device, xattrs
    )
    tree.home(inode.number).change(inode, updated)
    return updated
