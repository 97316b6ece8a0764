"""Comparing a trusted tree with one that may be forged.

`search.difference` skips nodes with equal hashes. But a hash does not cover where a node is stored, so here a node is
skipped only if its location is equal too, and every other node is loaded.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import count

from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.tree.nodes import Leaf, NodeRef, Nodes, Piece
from cbfs.tree.update import update

_NOWHERE = ObjectId(bytes(ObjectId.SIZE))


@dataclass(slots=True)
class Comparison:
    """`items` are the changed keys, with None for one that is gone. `live_bytes` is what each pack gains in nodes."""

    items: dict[bytes, bytes | None] = field(default_factory=dict)
    live_bytes: Counter[ObjectId] = field(default_factory=Counter)


class _Side:
    def __init__(self, nodes: Nodes, root: NodeRef | None, sign: int) -> None:
        self.levels = {root: nodes.load(root).level} if root else {}
        self.items: dict[bytes, bytes] = {}
        self._nodes = nodes
        self._sign = sign

    def open(self, level: int, live_bytes: Counter[ObjectId]) -> None:
        for ref in [ref for ref, found in self.levels.items() if found == level]:
            del self.levels[ref]
            if (node := self._nodes.load(ref)).level != level:
                raise IntegrityError("a node is at the wrong level of its tree")
            for piece in ref.pieces:
                live_bytes[piece.object_id] += self._sign * piece.length
            if isinstance(node, Leaf):
                self.items.update(zip(node.keys, node.values, strict=True))
            else:
                self.levels.update(dict.fromkeys(node.children, level - 1))


def compare(old_nodes: Nodes, old: NodeRef | None, new_nodes: Nodes, new: NodeRef | None) -> Comparison:
    result = Comparison()
    if old == new:
        return result
    before, after = _Side(old_nodes, old, -1), _Side(new_nodes, new, 1)
    while before.levels or after.levels:
        level = max([*before.levels.values(), *after.levels.values()])
        for side in (before, after):
            side.open(level, result.live_bytes)
        for shared in before.levels.keys() & after.levels.keys():
            del before.levels[shared], after.levels[shared]
    changed = (key for key in before.items.keys() | after.items.keys() if before.items.get(key) != after.items.get(key))
    result.items = {key: after.items.get(key) for key in changed}
    return result


def produces_root(
    nodes: Nodes, old: NodeRef | None, items: Mapping[bytes, bytes | None], fanout_bits: int, new: NodeRef | None
) -> bool:
    """Whether applying `items` to `old` gives `new`. A map has only one tree, so this also shows `new` well formed."""
    positions = count()
    root = update(nodes, old, items, lambda _: [Piece(_NOWHERE, next(positions), 0)], fanout_bits).root
    return (root and root.hash) == (new and new.hash)
