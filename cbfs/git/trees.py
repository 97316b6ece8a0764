"""The difference between two of git's trees. Subtrees with the same id are not read."""

import stat
from collections.abc import Iterator
from typing import NamedTuple

from cbfs.git.files import UnreadableError
from cbfs.git.index import MAX_PATH_SIZE
from cbfs.git.objects import Objects

MAX_CHANGED_PATHS = 2**20
MAX_CHANGED_PATH_BYTES = 2**27

_SUBMODULE = 0o160000


class Item(NamedTuple):
    mode: int
    object_id: bytes
    """In binary, as the index holds it."""


def parse_tree(data: bytes, id_size: int) -> dict[bytes, Item]:
    from dulwich import errors, objects

    try:
        entries = list(objects.parse_tree(data, id_size))
    except (ValueError, errors.ObjectFormatException):
        raise UnreadableError("a tree is malformed") from None
    return {name: Item(_usual_mode(mode), bytes.fromhex(object_id.decode())) for name, mode, object_id in entries}


def _usual_mode(mode: int) -> int:
    kind = mode & 0o170000
    if kind == stat.S_IFREG:
        return kind | (0o755 if mode & stat.S_IXUSR else 0o644)
    return kind if kind in (stat.S_IFDIR, stat.S_IFLNK) else _SUBMODULE


def changed_paths(
    objects: Objects, old_tree: bytes | None, new_tree: bytes | None
) -> Iterator[tuple[bytes, Item | None, Item | None]]:
    """Yields each file that differs, as it is in each tree."""
    pending, count, size = [(b"", old_tree, new_tree)], 0, 0
    while pending:
        prefix, *trees = pending.pop()
        old, new = (parse_tree(objects.read(tree, b"tree"), objects.id_size) if tree else {} for tree in trees)
        for name in {name for name, _ in old.items() ^ new.items()}:
            path, items = prefix + name, (old.get(name), new.get(name))
            count, size = count + 1, size + len(path)
            if count > MAX_CHANGED_PATHS or size > MAX_CHANGED_PATH_BYTES or len(path) >= MAX_PATH_SIZE:
                raise UnreadableError("two commits differ in too many paths, or in too long a path")
            if name.lower() in (b"", b".", b"..", b".git") or b"/" in name:
                raise UnreadableError("a tree has a name that git would not check out")
            if any(subtrees := [_subtree(item) for item in items]):
                pending.append((path + b"/", subtrees[0], subtrees[1]))
            if any(files := [None if _subtree(item) else item for item in items]):
                yield path, files[0], files[1]


def _subtree(item: Item | None) -> bytes | None:
    return item.object_id.hex().encode() if item and item.mode == stat.S_IFDIR else None
