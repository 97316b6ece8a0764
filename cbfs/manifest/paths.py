"""Paths inside a volume. They are bytes, start at the volume's root, and pass through symlinks only in `follow`."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator, Mapping

from cbfs.errors import ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader, read_range
from cbfs.manifest.inode import MAX_NAME_SIZE, ROOT, SELF, Inode, Link
from cbfs.manifest.links import add_link, child_of, remove_link, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.snapshot import View
from cbfs.text import printable

PathLike = str | bytes | os.PathLike[str]
Names = tuple[bytes, ...]

_MAX_HOPS, _MAX_TARGET_SIZE = 40, 4096
"""Linux's limits on symlinks."""


def split_path(path: PathLike) -> Names:
    names = tuple(name for name in os.fsencode(path).split(b"/") if name not in (b"", b"."))
    if b".." in names:
        raise InvalidError(f"{show(names)}: a path in a volume cannot hold '..'")
    if any(len(name) > MAX_NAME_SIZE or b"\0" in name for name in names):
        raise InvalidError(f"{show(names)}: a name is at most {MAX_NAME_SIZE} bytes, none of them zero")
    return names


def show(names: Names) -> str:
    return printable(b"/".join(names) or b"/")


def find(view: View, names: Names, start: int = ROOT) -> Inode | None:
    inode = view.inode(start)
    for name in names:
        inode = child_of(view, inode.number, name) if inode and inode.is_directory else None
    return inode


def resolve(view: View, names: Names) -> Inode:
    inode = find(view, names)
    if inode is None:
        raise _missing(view, names)
    return inode


def _missing(view: View, names: Names) -> NotFoundError:
    error, inode = NotFoundError(f"{show(names)} is not in the volume; `cbfs ls` lists what is"), view.inode(ROOT)
    for name in names[:-1]:
        if (inode := inode and child_of(view, inode.number, name)) and not inode.is_directory:
            return error.with_errno(errno.ENOTDIR)
    return error


def follow(view: View, names: Names, read: ExtentReader) -> Names:
    """The path that `names` leads to through symlinks, which must stay inside the volume."""
    pending, hops, trail = list(reversed(names)), 0, [(b"", required(view, ROOT))]
    while pending:
        name, directory = pending.pop(), trail[-1][1]
        if name == b".." and directory.is_directory and len(trail) > 1:
            trail.pop()
        elif not directory.is_directory or (inode := child_of(view, directory.number, name)) is None:
            raise _missing(view, names) if not hops else _broken_link(names)
        elif stat.S_ISLNK(inode.mode):
            target = read_range(view.content(inode.number), 0, min(inode.size, _MAX_TARGET_SIZE), read)
            if target.startswith(b"/") or (hops := hops + 1) > _MAX_HOPS:
                raise _broken_link(names)
            pending += [part for part in reversed(target.split(b"/")) if part not in (b"", b".")]
        else:
            trail.append((name, inode))
    return tuple(name for name, _ in trail[1:])


def _broken_link(names: Names) -> NotFoundError:
    return NotFoundError(f"{show(names)} leads through a symlink to nothing in the volume")


def enter(visited: set[int], directory: int) -> None:
    if directory in visited:
        raise IntegrityError(f"the manifest has directory {directory} in more than one place")
    visited.add(directory)


def path_of(view: View, link: Link, known: Mapping[int, bytes] = {ROOT: b""}) -> bytes:
    """Returns a link's path. `known` caches directories' paths: each ends in a slash, except the root's empty one."""
    names, visited = [link.name], set[int]()
    while link.parent not in known:
        enter(visited, link.parent)
        if not (links := required(view, link.parent).links):
            raise IntegrityError(f"directory {link.parent} does not lead to the root")
        link = links[0]
        names.append(link.name)
    return known[link.parent] + b"/".join(reversed(names))


class PathCache:
    """Turns links into paths. Directories' paths are cached, so the cost per change does not grow with depth."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._directories = {ROOT: b""}

    def of(self, link: Link) -> bytes:
        if link.parent not in self._directories:
            self._directories[link.parent] = path_of(self._view, Link(link.parent, b""), self._directories)
        return self._directories[link.parent] + link.name


def is_within(path: bytes, top: bytes) -> bool:
    """Whether `path` is `top` or is under it. The root's path is empty."""
    return not top or path == top or path.startswith(top + b"/")


def common_path(paths: Iterable[bytes]) -> bytes | None:
    """The longest path that all of `paths` are within, or None if there are none."""
    common = None
    for path in paths:
        common = path if common is None else common
        while not is_within(path, common):
            common = common.rpartition(b"/")[0]
        if not common:
            break
    return common


def walk(view: View, directory: Inode, prefix: Names = ()) -> Iterator[tuple[Names, Inode]]:
    """Yields everything below a directory, depth first in name order, each directory before its contents."""
    above, stack = list(prefix), [iter(sorted(view.children(directory.number)))]
    visited = {directory.number}
    while stack:
        del above[len(prefix) + len(stack) - 1 :]
        for name, number in stack[-1]:
            inode = required(view, number)
            yield (*above, name), inode
            if inode.is_directory:
                enter(visited, number)
                above.append(name)
                stack.append(iter(sorted(view.children(number))))
                break
        else:
            stack.pop()


def make_directories(draft: Draft, names: Names, numbering: Numbering, now_ns: int) -> Inode:
    directory = required(draft, ROOT)
    for depth, name in enumerate(names, start=1):
        directory = child_of(draft, directory.number, name) or new_directory(draft, directory, name, numbering, now_ns)
        if not directory.is_directory:
            raise ConflictError(f"{show(names[:depth])} is in the volume and is not a directory")
    return directory


def new_directory(draft: Draft, parent: Inode, name: bytes, numbering: Numbering, now_ns: int) -> Inode:
    new = Inode(numbering.next(draft), stat.S_IFDIR | 0o755, SELF, SELF, now_ns, now_ns, now_ns)
    return add_link(draft, new, parent, name, now_ns)


def remove_tree(draft: Draft, parent: Inode, name: bytes, now_ns: int) -> None:
    to_remove, visited = [Link(parent.number, name)], set[int]()
    for link in to_remove:
        inode = child_of(draft, *link)
        if inode and inode.is_directory:
            enter(visited, inode.number)
            to_remove += [Link(inode.number, child) for child, _ in draft.children(inode.number)]
    for link in reversed(to_remove):
        if inode := child_of(draft, *link):
            remove_link(draft, inode, required(draft, link.parent), link.name, now_ns)


def listing(view: View, names: Names, recursive: bool) -> Iterator[tuple[Names, Inode]]:
    inode = resolve(view, names)
    if not inode.is_directory:
        yield names, inode
    elif recursive:
        yield from walk(view, inode, names)
    else:
        yield from (((*names, name), required(view, number)) for name, number in sorted(view.children(inode.number)))
