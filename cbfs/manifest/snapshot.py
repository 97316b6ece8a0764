"""One committed state of a volume's files."""

import stat
from collections.abc import Iterator, Sequence
from typing import Protocol

from cbfs.codec import I64, U64
from cbfs.errors import IntegrityError, InvalidError
from cbfs.ids import EMPTY_ROOT, Digest
from cbfs.immutable import immutable
from cbfs.lru import LruCache
from cbfs.manifest import layout
from cbfs.manifest.extents import Extent, Lost
from cbfs.manifest.inode import ROOT, SELF, Inode, Link
from cbfs.manifest.numbers import Numbered, Run
from cbfs.tree import search
from cbfs.tree.nodes import NodeRef, Nodes

_CACHED_INODES = 8192
_CACHED_EXTENTS = 32768


class View(Numbered, Protocol):
    """A tree of files that can be read: a snapshot, or a draft over one."""

    def inode(self, number: int) -> Inode | None: ...

    def lookup(self, parent: int, name: bytes) -> int | None: ...

    def children(self, parent: int) -> Iterator[tuple[bytes, int]]: ...

    def content(self, number: int) -> Sequence[Extent]: ...


@immutable
class Revision:
    """All that is needed to read one commit's files. Commit 0 is the empty volume."""

    commit_number: U64
    tree: NodeRef | None
    used_numbers: tuple[Run, ...]
    inode_count: U64
    file_bytes: U64
    created_at_ns: I64

    def __post_init__(self) -> None:
        if not self.used_numbers:
            raise InvalidError("a revision's used inode numbers must include the root's number")

    @classmethod
    def empty(cls, created_at_ms: int) -> "Revision":
        return cls(0, None, (Run(ROOT, ROOT),), 1, 0, created_at_ms * 1_000_000)

    @property
    def root(self) -> Digest:
        return self.tree.hash if self.tree else EMPTY_ROOT


class Snapshot:
    def __init__(self, nodes: Nodes, revision: Revision) -> None:
        self.nodes = nodes
        self.revision = revision
        self.last_number = revision.used_numbers[-1].last
        self._tree = revision.tree
        self._inodes = LruCache[int, Inode](_CACHED_INODES)
        self._contents = LruCache[int, tuple[Extent, ...]](_CACHED_EXTENTS)

    def has_used(self, number: int) -> bool:
        return any(first <= number <= last for first, last in self.revision.used_numbers)

    def inode(self, number: int) -> Inode | None:
        inode = self._inodes.get(number)
        if inode is None and number <= self.last_number:
            value = search.get(self.nodes, self._tree, layout.prefix(number, layout.INODE))
            if value is not None:
                inode = layout.INODE_VALUE.load(value)
                if inode.number != number:
                    raise IntegrityError(f"the manifest holds inode {inode.number} in the place of {number}")
                self._inodes.put(number, inode)
            elif number == ROOT:
                created = self.revision.created_at_ns
                inode = Inode(ROOT, stat.S_IFDIR | 0o755, SELF, SELF, created, created, created)
        return inode

    def lookup(self, parent: int, name: bytes) -> int | None:
        value = search.get(self.nodes, self._tree, layout.prefix(parent, layout.CHILD) + name)
        return None if value is None else layout.child_number(value)

    def children(self, parent: int) -> Iterator[tuple[bytes, int]]:
        for key, value in search.scan(self.nodes, self._tree, layout.prefix(parent, layout.CHILD)):
            yield key[layout.PREFIX_SIZE :], layout.child_number(value)

    def spans(self, number: int) -> dict[bytes, bytes]:
        return dict(search.scan(self.nodes, self._tree, layout.prefix(number, layout.SPAN)))

    def content(self, number: int) -> Sequence[Extent]:
        extents = self._contents.get(number)
        if extents is None:
            extents = tuple(extent for value in self.spans(number).values() for extent in layout.span_extents(value))
            self._contents.put(number, extents, 4 + len(extents))
        return extents

    def conflicts(self) -> list[Link]:
        return [layout.conflict_link(key) for key, _ in search.scan(self.nodes, self._tree, layout.CONFLICTS)]

    def all_extents(self) -> Iterator[tuple[int, Extent]]:
        """Yields every extent with its inode's number. This reads the whole manifest."""
        for key, value in search.scan(self.nodes, self._tree):
            number, kind = layout.split_prefix(key)
            if kind == layout.SPAN:
                yield from ((number, extent) for extent in layout.span_extents(value))

    def with_lost_bytes(self) -> set[int]:
        return {number for number, extent in self.all_extents() if isinstance(extent.source, Lost)}

    def changed_inodes(self, newer: "Snapshot") -> Iterator[tuple[Inode | None, Inode | None]]:
        """Yields each inode that differs, as it is here and in `newer`."""
        for key, old, new in search.difference(self.nodes, self._tree, newer._tree):
            number, kind = layout.split_prefix(key)
            if kind == layout.INODE and number == ROOT:
                yield self.inode(ROOT), newer.inode(ROOT)
            elif kind == layout.INODE:
                yield layout.INODE_VALUE.load(old) if old else None, layout.INODE_VALUE.load(new) if new else None
