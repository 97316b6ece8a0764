"""Modes, owners, times and extended attributes."""

import errno
import stat
from typing import Any

from cbfs.manifest.inode import Inode, Xattr
from mount.fs.tree import Refusal, Tree

MAX_XATTR_BYTES = 64 * 1024
"""For all of one inode's names and values together."""

_NAMESPACES = (b"user.", b"trusted.", b"security.")


def update(tree: Tree, inode: Inode, **fields: Any) -> Inode:
    updated = inode._replace(ctime_ns=tree.now_ns(), **fields)
    tree.home(inode.number).change(inode, updated)
    return updated


def drop_privileges(tree: Tree, inode: Inode) -> bool:
    """Clears the set-user and set-group bits as a write must. Returns whether there were any."""
    bits = inode.mode & (stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))
    if bits:
        update(tree, inode, mode=inode.mode & ~bits)
    return bool(bits)


def get_xattr(tree: Tree, number: int, name: bytes) -> bytes:
    for xattr in tree.inode(number).xattrs:
        if xattr.name == name:
            return xattr.value
    raise Refusal(errno.ENODATA if name.startswith(_NAMESPACES) else errno.ENOTSUP)


def set_xattr(tree: Tree, number: int, name: bytes, value: bytes | None) -> None:
    """None removes. Access control lists are refused: stored but not enforced, they would mislead."""
    if not name.startswith(_NAMESPACES):
        raise Refusal(errno.EPERM if name.startswith(b"cbfs.") else errno.ENOTSUP)
    if value is None:
        get_xattr(tree, number, name)
    kept = [xattr for xattr in tree.inode(number).xattrs if xattr.name != name]
    kept += [] if value is None else [Xattr(name, value)]
    if value is not None and sum(len(xattr.name) + len(xattr.value) for xattr in kept) > MAX_XATTR_BYTES:
        raise Refusal(errno.ENOSPC)
    tree.admit()
    update(tree, tree.inode(number), xattrs=tuple(sorted(kept)))
