"""Checking that a draft changes nothing outside one directory, and leaves a well-formed tree inside it."""

import stat
from collections.abc import Sequence
from itertools import pairwise

from cbfs.errors import AuthError, IntegrityError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest import paths
from cbfs.manifest.draft import Change, Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import MAX_LINKS, MAX_NAME_SIZE, ROOT, Inode, Link
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

_MAX_NUMBER_JUMP = 2**40
"""The limit on how far ahead a new inode number may be, so that one writer cannot exhaust the numbers."""


class _Subtree:
    def __init__(self, view: View, top: int) -> None:
        self._view = view
        self._known = {ROOT: False, top: True}

    def contains(self, link: Link) -> bool:
        number, visited = link.parent, set()
        while number not in self._known:
            directory = self._view.inode(number)
            if number in visited or directory is None or not directory.is_directory or len(directory.links) != 1:
                raise IntegrityError(f"inode {number} is named as a directory, and does not lead to the root")
            visited.add(number)
            number = directory.links[0].parent
        self._known |= dict.fromkeys(visited, self._known[number])
        return self._known[number]


def check_name(name: bytes) -> None:
    if name in (b"", b".", b"..") or len(name) > MAX_NAME_SIZE or b"/" in name or b"\0" in name:
        raise IntegrityError("a file has an invalid name")


def check_content(inode: Inode, extents: Sequence[Extent]) -> None:
    is_ordered = all(first.end <= second.offset for first, second in pairwise(extents))
    passes_end = extents and extents[-1].end > inode.size
    if not is_ordered or passes_end or extent_lists.allocated(extents) != inode.allocated:
        raise IntegrityError(f"the extents of inode {inode.number} do not fit its size")


def _check_well_formed(draft: Draft, number: int, change: Change) -> None:
    before, after = change
    if after is None:
        if before and before.is_directory and any(draft.children(number)):
            raise IntegrityError(f"directory {number} is removed, and is not empty")
        return
    if after.number != number or number > draft.base.last_number + _MAX_NUMBER_JUMP or number < ROOT:
        raise IntegrityError(f"inode {number} has an invalid number")
    if before and stat.S_IFMT(before.mode) != stat.S_IFMT(after.mode):
        raise IntegrityError(f"inode {number} changes its type")
    if number != ROOT and not 0 < len(after.links) <= (1 if after.is_directory else MAX_LINKS):
        raise IntegrityError(f"inode {number} has {len(after.links)} names")
    for link in set(after.links) - set(before.links if before else ()):
        check_name(link.name)
        held_by = draft.base.lookup(*link)
        holder = None if held_by is None else draft.inode(held_by)
        if draft.lookup(*link) != number or (holder and link in holder.links):
            raise IntegrityError(f"inode {number} has the same name as another inode")
    if number in draft.contents or before is None or (before.size, before.allocated) != (after.size, after.allocated):
        check_content(after, draft.content(number))


def check_confined(draft: Draft, prefix: Names) -> None:
    """Raises if the draft escapes `prefix`. A file with a hard link outside may be edited, but that link must stay."""
    top = paths.find(draft.base, prefix)
    if top is None or not top.is_directory:
        raise AuthError(f"it writes to {paths.show(prefix)}, which is no longer a directory of the volume")
    was, now = _Subtree(draft.base, top.number), _Subtree(draft, top.number)
    for number, change in draft.changes.items():
        _check_well_formed(draft, number, change)
        before, after = change
        old_outside = {link for link in (before.links if before else ()) if not was.contains(link)}
        new_outside = {link for link in (after.links if after else ()) if not now.contains(link)}
        if number == top.number:
            is_confined = after is not None and after.links == top.links
        else:
            is_confined = old_outside == new_outside and (before is None or len(old_outside) < len(before.links))
        if not is_confined:
            view, links = (draft, new_outside) if new_outside else (draft.base, old_outside)
            path = paths.show((paths.path_of(view, min(links)),)) if links else "the root directory"
            raise AuthError(f"it changes {path}, which is outside {paths.show(prefix)}")
