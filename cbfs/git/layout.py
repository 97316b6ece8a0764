"""Finding git directories, and telling which of their files can be merged like any other."""

import re

from cbfs.manifest import paths
from cbfs.manifest.inode import Inode
from cbfs.manifest.links import child_of
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

_NOT_ORDINARY = re.compile(
    rb"objects|refs|logs|reftable|sequencer|(packed-refs|index|sharedindex|gc|gitk)(\..*)?"
    rb"|(rebase-|next-index-|fsmonitor--).*|.*\.lock|[A-Z_]+",
    re.DOTALL,
)
"""Git names in capitals the state of the command in progress, such as ORIG_HEAD, MERGE_MSG and BISECT_LOG."""


def git_directory_of(view: View, names: Names) -> Names | None:
    """The deepest git directory that is or holds a path. It looks only at or below a name that ends in `.git`."""
    first = next((depth for depth, name in enumerate(names) if name.endswith(b".git")), None)
    if first is None:
        return None
    found, inode = None, paths.find(view, names[:first])
    for depth in range(first, len(names)):
        inode = child_of(view, inode.number, names[depth]) if inode and inode.is_directory else None
        if inode is None or (found and len(found) == depth and not is_ordinary(names[depth : depth + 1])):
            break
        if inode.is_directory and _is_git_directory(view, inode):
            found = names[: depth + 1]
    return found


def _is_git_directory(view: View, directory: Inode) -> bool:
    return all(
        (inode := child_of(view, directory.number, name)) and inode.is_directory == is_directory
        for name, is_directory in ((b"HEAD", False), (b"objects", True), (b"refs", True))
    )


def is_ordinary(inside: Names) -> bool:
    """False for a path in a git directory that `merge_repository` handles, or that each side keeps for itself."""
    if inside in ((), (b"objects", b"info", b"alternates")):
        return True
    # Every `git gc` rewrites info/refs.
    is_derived = inside == (b"info", b"refs")
    is_worktree_lock = inside[0] == b"worktrees" and len(inside) == 3 and inside[2].endswith(b".lock")
    return not (is_derived or is_worktree_lock or _NOT_ORDINARY.fullmatch(inside[0]))
