"""Walking two snapshots side by side, by path, and only where they differ.

Inode numbers only save work here. What is found is right for any two trees, however they are numbered.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

from cbfs.errors import IntegrityError
from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.links import required
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.review.files import File
from cbfs.text import printable

Pair = tuple[File | None, File | None]


class Comparison:
    def __init__(self, old: Snapshot, new: Snapshot) -> None:
        self._sides = old, new
        self._inodes: tuple[dict[int, Inode], dict[int, Inode]] = {}, {}
        self._touched = defaultdict[int, set[bytes]](set)
        """In each directory, the names that lead to a change in either tree."""
        for was, now in old.changed_inodes(new):
            if not (was and now and _essence(was) == _essence(now)):
                for side, inode in enumerate((was, now)):
                    if inode:
                        self._inodes[side][inode.number] = inode
        for side in (0, 1):
            self._mark_paths(side)

    def _inode(self, side: int, number: int) -> Inode:
        return self._inodes[side].get(number) or required(self._sides[side], number)

    def _mark_paths(self, side: int) -> None:
        pending, seen = list(self._inodes[side].values()), {ROOT, *self._inodes[side]}
        while pending:
            for parent, name in pending.pop().links:
                self._touched[parent].add(name)
                if parent not in seen:
                    seen.add(parent)
                    pending.append(self._inode(side, parent))

    def pairs(
        self, is_wanted: Callable[[Names], bool], is_one_move: Callable[[File, File], bool]
    ) -> Iterator[tuple[File | None, File | None, bool]]:
        """Yields what may differ, and whether it is a directory's move. A directory pairs only with a directory.

        A directory that moved is paired with itself if `is_one_move` agrees, and only what changed inside it follows.
        Otherwise everything in it is yielded as gone from one place and new in another.
        """
        roots = [File(view, (), required(view, ROOT)) for view in self._sides]
        pending: list[Pair] = [(roots[0], roots[1])]
        unpaired: tuple[dict[int, File], dict[int, File]] = {}, {}
        entered = set[tuple[int, int]]()
        while pending:
            for old, new in self._children(pending.pop(), is_wanted, entered):
                if old and new and old.inode.is_directory == new.inode.is_directory:
                    yield old, new, False
                    pending += [(old, new)] * old.inode.is_directory
                    continue
                for side, file in enumerate((old, new)):
                    if file and file.inode.is_directory:
                        unpaired[side][file.inode.number] = file
                    elif file:
                        yield *_alone(side, file), False
            if not pending:
                pending = self._settle(unpaired, entered, is_one_move)
                yield from ((old, new, bool(old and new)) for old, new in pending)

    def _settle(
        self,
        unpaired: tuple[dict[int, File], dict[int, File]],
        entered: set[tuple[int, int]],
        is_one_move: Callable[[File, File], bool],
    ) -> list[Pair]:
        """Takes the next directories to enter. One that moved waits, while its other end may still turn up."""
        gone, come = unpaired
        moved = [number for number in gone.keys() & come.keys() if is_one_move(gone[number], come[number])]
        if moved:
            return [(gone.pop(number), come.pop(number)) for number in moved]
        waiting = [(side, number) for side in (0, 1) for number in unpaired[side]]
        ready = [
            (side, number)
            for side, number in waiting
            if number in unpaired[1 - side] or (1 - side, number) in entered or not self._sides[1 - side].inode(number)
        ]
        return [_alone(side, unpaired[side].pop(number)) for side, number in ready or waiting]

    def _children(self, pair: Pair, is_wanted: Callable[[Names], bool], entered: set[tuple[int, int]]) -> list[Pair]:
        old, new = pair
        is_same = old and new and old.inode.number == new.inode.number
        found: tuple[dict[bytes, File], dict[bytes, File]] = {}, {}
        for side, directory in enumerate(pair):
            if directory is None:
                continue
            view, number = directory.view, directory.inode.number
            if (side, number) in entered:
                raise IntegrityError(f"the manifest has directory {number} in more than one place")
            entered.add((side, number))
            touched = ((name, view.lookup(number, name)) for name in self._touched.get(number, ()))
            for name, child in touched if is_same else view.children(number):
                if name in (b"", b".", b"..") or b"/" in name:
                    raise IntegrityError(f"the manifest holds the impossible name {printable(name)}")
                if child is not None and is_wanted(names := (*directory.names, name)):
                    found[side][name] = File(view, names, self._inode(side, child))
        return [(found[0].get(name), found[1].get(name)) for name in found[0].keys() | found[1].keys()]


def _essence(inode: Inode) -> tuple[object, ...]:
    return inode.links, inode.mode, inode.size, inode.version, inode.device


def _alone(side: int, file: File) -> Pair:
    return (None, file) if side else (file, None)
