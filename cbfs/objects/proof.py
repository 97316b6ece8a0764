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
"""Keyed hashing is a mode of its own, so no block can pass for a branch."""


def _root(level: list[bytes]) -> Digest:
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        parents = [blake3(left + right, key=_BRANCH_KEY).digest() for left, right in pairs]
        level = parents + level[2 * len(parents) :]
    return Digest(level[0])


def shard_root(shard: bytes) -> Digest:
    view = memoryview(shard)
    blocks = (view[start : start + BLOCK_SIZE] for start in range(0, len(shard) or 1, BLOCK_SIZE))
    return _root([blake3(block).digest() for block in blocks])


def object_root(shards: Sequence[bytes]) -> Digest:
    return _root([shard_root(shard) for shard in shards])
