"""Tree nodes: their encoding, their hashes, and loading them from the packs that hold them.

A node's hash covers its keys and values but not where its children are stored, so equal maps have
equal roots however they were written.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from blake3 import blake3

from cbfs import tags
from cbfs.codec import U8, U32, Format, encode
from cbfs.crypto.keys import SecretKey
from cbfs.errors import IntegrityError
from cbfs.ids import Digest, ObjectId
from cbfs.immutable import immutable
from cbfs.lru import LruCache

_CACHED_NODE_BYTES = 6 * 2**20
MAX_LEVEL = 32
"""Twice what the 64 bits of a key's hash can build at the narrowest fan-out in use."""


class Piece(NamedTuple):
    """A range of an object's plaintext."""

    object_id: ObjectId
    position: U32
    length: U32


class NodeRef(NamedTuple):
    hash: Digest
    pieces: tuple[Piece, ...]


@immutable
class Leaf:
    keys: tuple[bytes, ...]
    values: tuple[bytes, ...]

    @property
    def level(self) -> int:
        return 0


@immutable
class Branch:
    """An interior node. Each key is the last one under the corresponding child."""

    level: U8
    keys: tuple[bytes, ...]
    children: tuple[NodeRef, ...]


@immutable
class _BranchContent:
    level: U8
    keys: tuple[bytes, ...]
    hashes: tuple[Digest, ...]


Node = Leaf | Branch
NODE = Format[Node](Node)

PieceReader = Callable[[Piece], bytes]


class Place(NamedTuple):
    """A node's reference, with the level and key range that its parent implies. For a root, those are unknown.

    Any writer has the hash key. Without this check, one could reuse a few nodes to make a tree of any size.
    """

    ref: NodeRef
    level: int = MAX_LEVEL + 1
    after: bytes | None = None
    last: bytes | None = None

    def child(self, node: Branch, at: int) -> "Place":
        return Place(node.children[at], node.level - 1, node.keys[at - 1] if at else self.after, node.keys[at])


class NotCached(Exception):
    """Raised by a reader that must not block. The caller fetches the piece and retries."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece


class NodeCache(LruCache[NodeRef, Node]):
    def __init__(self) -> None:
        super().__init__(_CACHED_NODE_BYTES)


class Nodes:
    """Loads one volume's nodes. Hashes are keyed, so a private volume's root cannot confirm a guess at its content."""

    def __init__(self, hash_key: SecretKey, read: PieceReader, cache: NodeCache | None = None) -> None:
        self._hash_key = bytes(hash_key)
        self._read = read
        self._cache = cache or NodeCache()

    def hash(self, node: Node, encoded: bytes) -> Digest:
        if isinstance(node, Branch):
            encoded = encode(_BranchContent(node.level, node.keys, tuple(ref.hash for ref in node.children)))
        kind = bytes([isinstance(node, Branch)])
        return Digest(blake3(tags.MANIFEST_NODE + kind + encoded, key=self._hash_key).digest())

    def boundary_bits(self, key: bytes) -> int:
        """How many zero bits start the key's hash."""
        return 64 - int.from_bytes(blake3(tags.MANIFEST_BOUNDARY + key, key=self._hash_key).digest(8)).bit_length()

    def ignoring_missing(self) -> "Nodes":
        """Returns a loader that reads missing nodes as empty, for a tree that may have been garbage-collected."""
        return _NodesIgnoringMissing(SecretKey(self._hash_key), self._read, self._cache)

    def load(self, ref: NodeRef) -> Node:
        node = self._cache.get(ref)
        if node is None:
            if len({piece.object_id for piece in ref.pieces}) < len(ref.pieces):
                raise IntegrityError(f"manifest node {ref.hash.hex()[:16]} names one pack twice")
            encoded = b"".join(map(self._read, ref.pieces))
            node = NODE.load(encoded)
            entries = node.values if isinstance(node, Leaf) else node.children
            if self.hash(node, encoded) != ref.hash or not 0 < len(node.keys) == len(entries):
                raise IntegrityError(f"manifest node {ref.hash.hex()[:16]} fails its hash")
            has_bad_level = isinstance(node, Branch) and not 0 < node.level <= MAX_LEVEL
            if has_bad_level or not all(map(operator.lt, node.keys, node.keys[1:])):
                raise IntegrityError(f"manifest node {ref.hash.hex()[:16]} is malformed")
            self._cache.put(ref, node, len(encoded) + 64 * len(entries))
        return node

    def load_at(self, place: Place) -> Node:
        node = self.load(place.ref)
        if place.last is not None and node.keys:
            starts_early = place.after is not None and node.keys[0] <= place.after
            if starts_early or (node.level, node.keys[-1]) != (place.level, place.last):
                raise IntegrityError(f"manifest node {place.ref.hash.hex()[:16]} is in the wrong place in its tree")
        return node


class _NodesIgnoringMissing(Nodes):
    """A node that is gone reads as empty."""

    def load(self, ref: NodeRef) -> Node:
        try:
            return super().load(ref)
        except IntegrityError:
            return Leaf((), ())
