"""The Merkle trees that let a relay prove that it holds one block of one shard.

A shard's tree has a leaf per 16 KiB block. An object's tree has a leaf per shard root, in index order.
An odd node at the end of a level moves up unchanged.
"""

from collections.abc import Sequence

from blake3 import blake3

from cbfs import tags
from cbfs.ids import Digest

BLOCK_SIZE = 16 * 1024

_BRANCH_KEY = blake3(tags.PROOF_BRANCH).digest()
"""Branches use BLAKE3's keyed mode and leaves do not, so a block can never be mistaken for a branch."""


def _branch(left: bytes, right: bytes) -> Digest:
    return Digest(blake3(left + right, key=_BRANCH_KEY).digest())


def _parent_level(level: Sequence[Digest]) -> list[Digest]:
    parents = [_branch(left, right) for left, right in zip(level[::2], level[1::2], strict=False)]
    return parents + list(level[2 * len(parents) :])


def root(level: Sequence[Digest]) -> Digest:
    while len(level) > 1:
        level = _parent_level(level)
    return level[0]


def path(level: Sequence[Digest], index: int) -> tuple[Digest, ...]:
    """The siblings on the way from one leaf to the root."""
    siblings: list[Digest] = []
    while len(level) > 1:
        siblings += level[index ^ 1 : (index ^ 1) + 1]
        level, index = _parent_level(level), index // 2
    return tuple(siblings)


def root_from_path(node: Digest, index: int, count: int, siblings: Sequence[Digest]) -> Digest | None:
    """Computes the root from one of `count` leaves and its Merkle path. Returns None if the path's length is wrong."""
    left = list(siblings)
    while count > 1:
        if index ^ 1 < count:
            if not left:
                return None
            node = _branch(left.pop(0), node) if index & 1 else _branch(node, left.pop(0))
        index, count = index // 2, -(-count // 2)
    return None if left else node


def leaf(block: bytes | memoryview) -> Digest:
    return Digest(blake3(block).digest())


def block_count(shard_size: int) -> int:
    return -(-shard_size // BLOCK_SIZE) or 1


def leaves(shard: bytes) -> list[Digest]:
    view = memoryview(shard)
    return [leaf(view[index * BLOCK_SIZE : (index + 1) * BLOCK_SIZE]) for index in range(block_count(len(shard)))]


def shard_root(shard: bytes) -> Digest:
    return root(leaves(shard))


def object_root(shards: Sequence[bytes]) -> Digest:
    return root([shard_root(shard) for shard in shards])
