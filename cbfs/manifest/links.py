"""Adding, removing and moving an inode's links, and updating the directories that hold them."""

from cbfs.errors import IntegrityError
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import Inode, Link
from cbfs.manifest.snapshot import View


def required(view: View, number: int) -> Inode:
    """Returns an inode that a directory entry or a link refers to, and that must therefore exist."""
    inode = view.inode(number)
    if inode is None:
        raise IntegrityError(f"the manifest names inode {number} but does not hold it")
    return inode


def child_of(view: View, parent: int, name: bytes) -> Inode | None:
    number = view.lookup(parent, name)
    return None if number is None else required(view, number)


def touch_directory(draft: Draft, directory: Inode, subdirectories: int, now_ns: int) -> None:
    """Updates a directory's times and count. `directory` may be stale, so the draft's copy is used if it has one."""
    change = draft.changes.get(directory.number)
    old = change.after if change and change.after else directory
    count = old.subdirectories + subdirectories
    draft.change(old, old._replace(mtime_ns=now_ns, ctime_ns=now_ns, subdirectories=count))


def add_link(draft: Draft, inode: Inode, parent: Inode, name: bytes, now_ns: int) -> Inode:
    """Gives an inode another name. An inode that has no links yet is added to the draft."""
    linked = inode._replace(links=tuple(sorted((*inode.links, Link(parent.number, name)))), ctime_ns=now_ns)
    draft.change(inode if inode.links else None, linked)
    touch_directory(draft, parent, inode.is_directory, now_ns)
    return linked


def remove_link(draft: Draft, inode: Inode, parent: Inode, name: bytes, now_ns: int) -> Inode:
    """Removes one name, and returns the updated inode. An inode that loses its last link is removed from the draft."""
    left = inode._replace(links=tuple(link for link in inode.links if link != (parent.number, name)), ctime_ns=now_ns)
    draft.change(inode, left if left.links else None)
    touch_directory(draft, parent, -inode.is_directory, now_ns)
    return left


def move_link(
    draft: Draft, inode: Inode, source: tuple[Inode, bytes], target: tuple[Inode, bytes], now_ns: int
) -> None:
    links = [link for link in inode.links if link != (source[0].number, source[1])]
    links.append(Link(target[0].number, target[1]))
    draft.change(inode, inode._replace(links=tuple(sorted(links)), ctime_ns=now_ns))
    touch_directory(draft, source[0], -inode.is_directory, now_ns)
    touch_directory(draft, target[0], inode.is_directory, now_ns)
