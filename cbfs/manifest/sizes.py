"""How many bytes of a manifest each thing takes, rounded up to cover its share of the tree's branches."""

from collections.abc import Iterable

from cbfs.manifest.inode import Inode, Xattr

INODE_SIZE = 126
EXTENT_SIZE = 98
"""With the span that it may have to itself."""

_LINK_SIZE = 52
_XATTR_SIZE = 16


def link_size(name: bytes) -> int:
    """A name is in its inode and in its directory's index, and may be a branch's key."""
    return _LINK_SIZE + 2 * len(name) + len(name) // 16


def xattrs_size(xattrs: Iterable[Xattr]) -> int:
    return sum([_XATTR_SIZE + len(name) + len(value) for name, value in xattrs])


def inode_size(inode: Inode | None) -> int:
    """With its names and extended attributes, and without its extents."""
    if inode is None:
        return 0
    size = INODE_SIZE + xattrs_size(inode.xattrs) if inode.xattrs else INODE_SIZE
    for link in inode.links:
        size += link_size(link.name)
    return size
