"""Using a draft whose base may have been garbage-collected, as happens when its writer was offline for days."""

import copy
from collections.abc import Iterable, Sequence

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Lost
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import path_of
from cbfs.manifest.snapshot import Snapshot, View
from cbfs.text import printable

_MAX_EXTENT_SIZE = 2**31


def ignoring_collected(draft: Draft) -> Draft:
    """Returns a read-only copy of the draft, in which the garbage-collected parts of its base read as absent."""
    same, base = copy.copy(draft), draft.base
    if isinstance(base, Draft):
        same.base = ignoring_collected(base)
    elif isinstance(base, Snapshot):
        same.base = Snapshot(base.nodes.ignoring_missing(), base.revision)
    return same


def known_content(view: View, number: int, inode: Inode) -> Sequence[Extent] | None:
    """Returns a file's extents, or None if some were garbage-collected and would otherwise be read as holes."""
    extents = view.content(number)
    return extents if extent_lists.allocated(extents) == inode.allocated else None


def as_lost(inode: Inode) -> tuple[Inode, list[Extent]]:
    """Returns the inode and extents of the same file with every byte marked `Lost`, so that reading it fails."""
    starts = range(0, inode.size, _MAX_EXTENT_SIZE)
    extents = [Extent(start, min(_MAX_EXTENT_SIZE, inode.size - start), Lost(), 0) for start in starts]
    return inode._replace(allocated=inode.size), extents


def lost_paths(view: View, numbers: Iterable[int]) -> tuple[str, ...]:
    """Returns printable paths for these inodes, for an error message."""
    inodes = filter(None, map(view.inode, sorted(numbers)))
    return tuple(printable(path_of(view, inode.links[0])) for inode in inodes)
