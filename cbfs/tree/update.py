"""Writing a changed tree. Only the nodes on the paths to changed keys are read or written.

A key whose hash starts with `n * fanout_bits` zero bits ends a node on each of the lowest `n` levels.
The root is the lowest node that has every key under it.
"""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Set
from typing import Any

from cbfs.ids import Digest, ObjectId
from cbfs.immutable import immutable
from cbfs.tree.nodes import NODE, Branch, Leaf, Node, NodeRef, Nodes, Piece, Place
from cbfs.tree.search import get, node_refs

PieceWriter = Callable[[bytes], list[Piece]]


@immutable
class Rewritten:
    root: NodeRef | None
    written: list[Piece]
    freed: list[Piece]


def update(
    nodes: Nodes,
    root: NodeRef | None,
    changes: Mapping[bytes, bytes | None],
    write: PieceWriter,
    fanout_bits: int,
    vacate: Set[ObjectId] = frozenset(),
) -> Rewritten:
    """Applies `changes`, where None deletes. Nodes stored in the packs `vacate` are rewritten even if unchanged."""
    if vacate:
        stale = (key for key, ref in node_refs(nodes, root) if any(p.object_id in vacate for p in ref.pieces))
        changes = {**{key: get(nodes, root, key) for key in stale}, **changes}
    if not changes:
        return Rewritten(root, [], [])
    builder = _Builder(nodes, write, fanout_bits, vacate)
    keys = sorted(changes)
    if root is None:
        builder.add_items({key: changes[key] for key in keys})
    else:
        builder.rewrite(Place(root), keys, changes)
    return builder.finish()


class _Builder:
    """Takes items and whole subtrees in key order, and cuts them into nodes."""

    def __init__(self, nodes: Nodes, write: PieceWriter, fanout_bits: int, vacate: Set[ObjectId]) -> None:
        self._nodes = nodes
        self._write = write
        self._fanout_bits = fanout_bits
        self._vacate = vacate
        self._keys: list[list[bytes]] = [[] for _ in range(66)]
        self._entries: list[list[Any]] = [[] for _ in range(66)]
        self._pending_cuts = 0
        self._opened: dict[Digest, tuple[NodeRef, Node]] = {}
        self._made: dict[Digest, tuple[NodeRef, Node]] = {}
        self._written: list[Piece] = []
        self._freed: list[Piece] = []

    def _rank(self, key: bytes) -> int:
        return self._nodes.boundary_bits(key) // self._fanout_bits

    def rewrite(self, place: Place, keys: list[bytes], changes: Mapping[bytes, bytes | None]) -> None:
        node = self._nodes.load_at(place)
        self._opened[place.ref.hash] = (place.ref, node)
        if isinstance(node, Leaf):
            items: dict[bytes, bytes | None] = dict(zip(node.keys, node.values, strict=True))
            items.update((key, changes[key]) for key in keys)
            self.add_items(dict(sorted(items.items())))
            return
        start = 0
        for at, (last_key, child) in enumerate(zip(node.keys, node.children, strict=True)):
            end = len(keys) if last_key is node.keys[-1] else bisect_right(keys, last_key, start)
            if end > start or not self._add_subtree(node.level, last_key, child):
                self.rewrite(place.child(node, at), keys[start:end], changes)
            start = end

    def add_items(self, items: Mapping[bytes, bytes | None]) -> None:
        for key, value in items.items():
            if value is not None:
                self._make_pending_cuts()
                self._push(0, key, value)
                self._pending_cuts = self._rank(key)

    def _add_subtree(self, level: int, last_key: bytes, ref: NodeRef) -> bool:
        """Reuses a subtree unchanged if a node boundary falls at its start, and returns whether it did."""
        self._make_pending_cuts()
        if any(self._keys[:level]):
            return False
        self._push(level, last_key, ref)
        self._pending_cuts = self._rank(last_key)
        return True

    def _push(self, level: int, key: bytes, entry: bytes | NodeRef) -> None:
        self._keys[level].append(key)
        self._entries[level].append(entry)

    def _make_pending_cuts(self) -> None:
        # Cuts wait for the next key, so that a high-ranking last key does not build a chain of one-child nodes.
        if self._pending_cuts:
            for level in range(self._pending_cuts):
                self._cut(level)
            self._pending_cuts = 0

    def _cut(self, level: int) -> None:
        keys, entries = tuple(self._keys[level]), tuple(self._entries[level])
        if keys:
            self._keys[level], self._entries[level] = [], []
            self._push(level + 1, keys[-1], self._store(Branch(level, keys, entries) if level else Leaf(keys, entries)))

    def _store(self, node: Node) -> NodeRef:
        encoded = NODE.dump(node)
        node_hash = self._nodes.hash(node, encoded)
        old = self._opened.get(node_hash)
        if old and old[1] == node and not any(piece.object_id in self._vacate for piece in old[0].pieces):
            ref = self._opened.pop(node_hash)[0]
        else:
            ref = NodeRef(node_hash, tuple(self._write(encoded)))
            self._written += ref.pieces
        # `finish` may need to look inside the last nodes before their pack can be read.
        if isinstance(node, Branch) and len(node.keys) == 1:
            self._made[node_hash] = (ref, node)
        return ref

    def finish(self) -> Rewritten:
        root: NodeRef | None = None
        for level in range(len(self._keys) - 1):
            if level and len(self._keys[level]) == 1 and not any(self._keys[level + 1 :]):
                root = self._collapse_root(self._entries[level][0])
                break
            self._cut(level)
        freed = self._freed + [piece for ref, _ in self._opened.values() for piece in ref.pieces]
        return Rewritten(root, self._written, freed)

    def _collapse_root(self, ref: NodeRef) -> NodeRef:
        written = set(self._written)
        while ref.hash in self._made or ref.pieces[0] not in written:
            node = self._made[ref.hash][1] if ref.hash in self._made else self._nodes.load(ref)
            if isinstance(node, Leaf) or len(node.children) > 1:
                break
            self._freed += ref.pieces
            ref = node.children[0]
        return ref
