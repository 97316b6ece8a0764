"""Names: looking up, creating, linking, removing and renaming. The kernel has checked permissions."""

import errno
import stat
from collections.abc import Sequence

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import MAX_LINKS, MAX_NAME_SIZE, ROOT, Inode, Link, new_version
from cbfs.manifest.links import add_link, child_of, move_link, remove_link, required, touch_directory
from cbfs.manifest.sizes import EXTENT_SIZE, INODE_SIZE, link_size, xattrs_size
from mount.fs import acls
from mount.fs.limits import LINK_BYTES
from mount.fs.tree import FsError, Tree

NO_REPLACE = 1
EXCHANGE = 2


def lookup(tree: Tree, parent: int, name: bytes) -> Inode | None:
    if len(name) > MAX_NAME_SIZE:
        raise FsError(errno.ENAMETOOLONG)
    return child_of(tree.state.draft, parent, name)


def _existing(tree: Tree, parent: int, name: bytes) -> Inode:
    inode = lookup(tree, parent, name)
    if inode is None:
        raise FsError(errno.ENOENT)
    return inode


def create(
    tree: Tree,
    parent: int,
    name: bytes,
    mode: int,
    uid: int,
    gid: int,
    *,
    device: int = 0,
    target: bytes = b"",
    umask: int = 0,
) -> Inode:
    directory = tree.directory(parent)
    if lookup(tree, parent, name):
        raise FsError(errno.EEXIST)
    mode, xattrs = acls.inherit(directory, mode, umask)
    inherited = xattrs_size(xattrs) if xattrs else 0
    tree.admit(len(target), INODE_SIZE + link_size(name) + inherited + (EXTENT_SIZE if target else 0))
    if inherited:
        tree.memory.take(inherited)
    if directory.mode & stat.S_ISGID:
        gid = directory.gid
        mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
    draft, now, size = tree.state.draft, tree.now_ns(), len(target)
    version = 0 if stat.S_ISDIR(mode) else new_version()
    links = (Link(parent, name),)
    number = tree.numbering.next(draft)
    inode = Inode(number, mode, uid, gid, now, now, now, links, size, size, version, 0, device, xattrs)
    draft.change(None, inode)
    if target:
        draft.set_content(inode.number, extent_lists.inline(target))
    touch_directory(draft, directory, stat.S_ISDIR(mode), now)
    return inode


def link(tree: Tree, number: int, parent: int, name: bytes) -> Inode:
    inode, directory = tree.inode(number), tree.directory(parent)
    if lookup(tree, parent, name):
        raise FsError(errno.EEXIST)
    if inode.is_directory:
        raise FsError(errno.EPERM)
    if not inode.links:
        raise FsError(errno.ENOENT)
    if len(inode.links) >= MAX_LINKS:
        raise FsError(errno.EMLINK)
    tree.admit(0, link_size(name))
    tree.memory.take(LINK_BYTES)
    return add_link(tree.state.draft, inode, directory, name, tree.now_ns())


def _check_removable(tree: Tree, inode: Inode, *, as_directory: bool) -> Sequence[Extent]:
    """Returns the content that the inode will need if it loses its last name while still in use."""
    if inode.is_directory != as_directory:
        raise FsError(errno.ENOTDIR if as_directory else errno.EISDIR)
    if as_directory and next(tree.state.draft.children(inode.number), None):
        raise FsError(errno.ENOTEMPTY)
    return tree.state.draft.content(inode.number) if inode.allocated and len(inode.links) == 1 else ()


def _remove(tree: Tree, inode: Inode, content: Sequence[Extent], directory: Inode, name: bytes, now: int) -> None:
    left = remove_link(tree.state.draft, inode, directory, name, now)
    if not left.links and tree.identities.held_ids(inode.number):
        tree.state.orphans.change(None, left)
        tree.state.orphans.set_content(inode.number, content)


def remove(tree: Tree, parent: int, name: bytes, *, as_directory: bool) -> None:
    directory, inode = tree.directory(parent), _existing(tree, parent, name)
    content = _check_removable(tree, inode, as_directory=as_directory)
    _remove(tree, inode, content, directory, name, tree.now_ns())


def _check_not_inside(tree: Tree, inode: Inode, directory: Inode) -> None:
    """Refuses to move a directory into itself. The kernel checks too, but may not know of another mount's move."""
    while inode.is_directory and directory.number not in (ROOT, inode.links[0].parent):
        if directory.number == inode.number:
            raise FsError(errno.EINVAL)
        directory = required(tree.state.draft, directory.links[0].parent)


def rename(tree: Tree, old: Link, new: Link, flags: int = 0) -> None:
    if flags not in (0, NO_REPLACE, EXCHANGE):
        raise FsError(errno.EINVAL)
    source, target = (tree.directory(old.parent), old.name), (tree.directory(new.parent), new.name)
    inode = _existing(tree, *old)
    other = _existing(tree, *new) if flags == EXCHANGE else lookup(tree, *new)
    if other and flags == NO_REPLACE:
        raise FsError(errno.EEXIST)
    if other and other.number == inode.number:
        return
    _check_not_inside(tree, inode, target[0])
    tree.admit(0, 0 if other else link_size(new.name) - link_size(old.name))
    draft, now = tree.state.draft, tree.now_ns()
    if other and flags == EXCHANGE:
        _check_not_inside(tree, other, source[0])
        move_link(draft, other, target, source, now)
    elif other:
        _remove(tree, other, _check_removable(tree, other, as_directory=inode.is_directory), *target, now)
    move_link(draft, inode, source, target, now)
