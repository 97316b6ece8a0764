"""Reading a tree: one key, a range of keys, or the difference from another tree."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from cbfs.tree.nodes import Branch, Leaf, NodeRef, Nodes, Place


def get(nodes: Nodes, root: NodeRef | None, key: bytes) -> bytes | None:
    while root:
        node = nodes.load(root)
        at = bisect_left(node.keys, key)
        if at == len(node.keys):
            break
        if isinstance(node, Leaf):
            return node.values[at] if node.keys[at] == key else None
        root = node.children[at]
    return None


def scan(nodes: Nodes, root: NodeRef | None, prefix: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
    """Yields the items whose keys start with `prefix`, in order."""
    return _scan(nodes, Place(root), prefix) if root else iter(())


def _scan(nodes: Nodes, place: Place, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
    node = nodes.load_at(place)
    for at in range(bisect_left(node.keys, prefix), len(node.keys)):
        key = node.keys[at]
        if isinstance(node, Branch):
            yield from _scan(nodes, place.child(node, at), prefix)
        if not key.startswith(prefix):
            return
        if isinstance(node, Leaf):
            yield key, node.values[at]


class _Item(NamedTuple):
    key: bytes
    value: bytes


def _open_top(nodes: Nodes, stack: list[_Item | Place], top: Place) -> None:
    node = nodes.load_at(top)
    stack.pop()
    if isinstance(node, Leaf):
        stack.extend(map(_Item, reversed(node.keys), reversed(node.values)))
    else:
        stack.extend(top.child(node, at) for at in reversed(range(len(node.keys))))


def difference(
    nodes: Nodes, old: NodeRef | None, new: NodeRef | None
) -> Iterator[tuple[bytes, bytes | None, bytes | None]]:
    """Yields `(key, old value, new value)` in key order. Subtrees that both share are never loaded."""
    left: list[_Item | Place] = [Place(old)] if old else []
    right: list[_Item | Place] = [Place(new)] if new else []
    while left or right:
        a, b = left[-1] if left else None, right[-1] if right else None
        if isinstance(a, Place) and isinstance(b, Place) and a.ref.hash == b.ref.hash:
            left.pop()
            right.pop()
        elif isinstance(a, Place) and not (isinstance(b, Place) and b.level > a.level):
            _open_top(nodes, left, a)
        elif isinstance(b, Place):
            _open_top(nodes, right, b)
        elif isinstance(a, _Item) and (b is None or a.key < b.key):
            left.pop()
            yield a.key, a.value, None
        elif isinstance(a, _Item) and b is not None and a.key == b.key:
            left.pop()
            right.pop()
            if a.value != b.value:
                yield a.key, a.value, b.value
        elif b is not None:
            right.pop()
            yield b.key, None, b.value


def node_refs(nodes: Nodes, root: NodeRef | None) -> Iterator[tuple[bytes, NodeRef]]:
    """Yields every node with its last key, loading only the branches."""
    return _node_refs(nodes, Place(root)) if root else iter(())


def _node_refs(nodes: Nodes, place: Place) -> Iterator[tuple[bytes, NodeRef]]:
    node = nodes.load_at(place)
    yield node.keys[-1], place.ref
    if isinstance(node, Branch) and node.level == 1:
        yield from zip(node.keys, node.children, strict=True)
    elif isinstance(node, Branch):
        for at in range(len(node.keys)):
            yield from _node_refs(nodes, place.child(node, at))
