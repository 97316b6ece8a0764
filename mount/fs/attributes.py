"""Modes, owners, times and extended attributes."""

import errno
import stat
from collections.abc import Callable
from typing import Any

from cbfs.errors import InvalidError
from cbfs.manifest.inode import Inode, Xattr, clamp_time
from cbfs.manifest.sizes import xattrs_size
from mount.fs import acls
from mount.fs.tree import FsError, Tree

MAX_XATTR_BYTES = 64 * 1024
"""The limit on the total size of one inode's attribute names and values."""

_NAMESPACES = (b"user.", b"trusted.", b"security.")


def update(tree: Tree, inode: Inode, **fields: Any) -> Inode:
    now = tree.now_ns()
    for name in ("atime_ns", "mtime_ns"):
        if name in fields:
            fields[name] = tree.clock.requested(clamp_time(fields[name]), now)
    updated = inode._replace(ctime_ns=now, **fields)
    tree.home(inode.number).change(inode, updated)
    return updated


def drop_privileges(tree: Tree, inode: Inode) -> bool:
    """Clears the set-user and set-group bits as a write must. Returns whether there were any."""
    bits = inode.mode & (stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0))
    if bits:
        update(tree, inode, mode=inode.mode & ~bits)
    return bool(bits)


def get_xattr(tree: Tree, number: int, name: bytes) -> bytes:
    inode = tree.inode(number)
    for found, value in inode.xattrs:
        if found == name:
            return acls.dump(acls.with_mode(acls.parse(value), inode.mode)) if name == acls.ACCESS else value
    raise FsError(errno.ENODATA if name.startswith(_NAMESPACES) or name in acls.NAMES else errno.ENOTSUP)


def set_xattr(tree: Tree, number: int, name: bytes, value: bytes | None) -> None:
    """Sets an extended attribute, or removes it if `value` is None."""
    if not name.startswith(_NAMESPACES):
        raise FsError(errno.EPERM if name.startswith(b"cbfs.") else errno.ENOTSUP)
    if value is None:
        get_xattr(tree, number, name)
    _store_xattr(tree, tree.inode(number), name, value)


def set_acl(tree: Tree, number: int, name: bytes, value: bytes | None, keeps_setgid: Callable[[Inode], bool]) -> None:
    """Sets an ACL, or removes it if `value` is None. As on a local disk, removing an absent ACL is not an error."""
    inode = tree.inode(number)
    try:
        acl = acls.parse(value) if value else []
    except InvalidError:
        raise FsError(errno.EINVAL) from None
    if not acl:
        if name in dict(inode.xattrs):
            _store_xattr(tree, inode, name, None)
    elif name == acls.DEFAULT:
        if not inode.is_directory:
            raise FsError(errno.EACCES)
        _store_xattr(tree, inode, name, value)
    else:
        mode = acls.applied_to_mode(acl, inode.mode)
        if mode & stat.S_ISGID and not keeps_setgid(inode):
            mode &= ~stat.S_ISGID
        _store_xattr(tree, inode, name, value if acls.is_extended(acl) else None, mode=mode)


def _store_xattr(tree: Tree, inode: Inode, name: bytes, value: bytes | None, **fields: Any) -> None:
    kept = [xattr for xattr in inode.xattrs if xattr.name != name]
    if value is not None:
        kept.append(Xattr(name, value))
        if sum(len(xattr.name) + len(xattr.value) for xattr in kept) > MAX_XATTR_BYTES:
            raise FsError(errno.ENOSPC)
    tree.admit(0, xattrs_size(kept) - xattrs_size(inode.xattrs))
    if value is not None:
        tree.memory.take(len(name) + len(value))
    update(tree, inode, xattrs=tuple(sorted(kept)), **fields)
