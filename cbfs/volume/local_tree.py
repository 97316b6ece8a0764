"""Traversing a local tree by directory descriptors, so that no path is too long and no symlink is followed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from cbfs.errors import ConflictError
from cbfs.text import printable

_MAX_OPEN = 16


class LocalDirectory:
    """The top of a tree has no parent, and its name is the path that the user gave."""

    __slots__ = ("depth", "name", "parent")

    def __init__(self, parent: "LocalDirectory | None", name: bytes) -> None:
        self.parent = parent
        self.name = name
        self.depth: int = parent.depth + 1 if parent else 0

    def path(self, name: bytes = b"") -> bytes:
        """Of an entry, or of the directory itself. It is for messages: the kernel may find it too long."""
        names, directory = [name] if name else [], self
        while directory.parent:
            names.append(directory.name)
            directory = directory.parent
        return os.path.join(directory.name, *reversed(names))

    @contextmanager
    def naming_errors(self, name: bytes = b"") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            error.filename = self.path(name)
            raise


class Cursor:
    """The current directory of a traversal. It keeps the nearest few ancestors open.

    It reopens a more distant one through `..`, and checks that it is still the same directory.
    """

    def __init__(self, top: LocalDirectory, flags: int) -> None:
        """`flags` is `O_RDONLY` to list the directories, or else `O_PATH`, which needs no right to read them."""
        self._flags = flags | os.O_DIRECTORY
        self._trail = [top]
        self._open = [os.open(top.name, self._flags)]
        self._closed: list[os.stat_result] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._open:
            os.close(self._open.pop())

    def enter(self, directory: LocalDirectory) -> int:
        """Returns a descriptor that is good until the next call."""
        trail, below = self._trail, []
        while directory.parent and (directory.depth >= len(trail) or trail[directory.depth] is not directory):
            below.append(directory)
            directory = directory.parent
        while trail[-1] is not directory:
            self._ascend()
        for child in reversed(below):
            self._descend(child)
        return self._open[-1]

    def _descend(self, child: LocalDirectory) -> None:
        try:
            self._open.append(os.open(child.name, self._flags | os.O_NOFOLLOW, dir_fd=self._open[-1]))
        except OSError as error:
            error.filename = child.path()
            raise
        self._trail.append(child)
        if len(self._open) > _MAX_OPEN:
            self._closed.append(os.fstat(self._open[0]))
            os.close(self._open.pop(0))

    def _ascend(self) -> None:
        if len(self._open) == 1:
            with self._trail[-1].naming_errors():
                self._open.insert(0, os.open(b"..", self._flags, dir_fd=self._open[0]))
            if not os.path.samestat(os.fstat(self._open[0]), self._closed.pop()):
                raise ConflictError(f"{printable(self._trail[-1].path())} was moved while it was being copied")
        os.close(self._open.pop())
        self._trail.pop()
