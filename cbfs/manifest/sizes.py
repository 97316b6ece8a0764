"""Estimates of the manifest bytes that each item takes, rounded up to include its share of branch nodes."""

from collections.abc import Iterable

from cbfs.manifest.inode import Inode, Xattr

INODE_SIZE = 126
EXTENT_SIZE = 98
"""This includes the overhead of a span, since an extent may be alone in one."""

_LINK_SIZE = 52
_XATTR_SIZE = 16


def link_size(name: bytes) -> int:
    """A name is stored in its inode and in its directory's index, and may also be a branch's key."""
    return _LINK_SIZE + 2 * len(name) + len(name) // 16


def xattrs_size(xattrs: Iterable[Xattr]) -> int:
    return sum([_XATTR_SIZE + len(name) + len(value) for name, value in xattrs])


def inode_size(inode: Inode | None) -> int:
    """Includes the inode's names and extended attributes, but not its extents."""
    if inode is None:
        return 0
    size = INODE_SIZE + xattrs_size(inode.xattrs) if inode.xattrs else INODE_SIZE
    for link in inode.links:
        size += link_size(link.name)
    return size
