"""Which relay holds which shard. A placement record is enough to repair an object without its key."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cbfs.codec import U8, U64
from cbfs.errors import InvalidError
from cbfs.ids import Digest, NodeId, ObjectId
from cbfs.immutable import immutable
from cbfs.objects.descriptor import ObjectDescriptor
from cbfs.objects.erasure import Code, Erasure

LAST_VERSION = 2**64 - 1


class Assignment(NamedTuple):
    shard_index: U8
    node_id: NodeId


@immutable
class ShardLayout:
    """The part of a placement record that never changes."""

    erasure: Erasure
    code: Code
    ciphertext_size: U64
    shard_hashes: tuple[Digest, ...]


@immutable
class PlacementRecord:
    """An object's shard assignments. An index with no assignment is a shard that no relay has stored yet.

    The version is only for compare-and-swap at one relay. Versions from different relays cannot be compared.
    """

    object_id: ObjectId
    version: U64
    assignments: tuple[Assignment, ...]
    layout: ShardLayout

    def __post_init__(self) -> None:
        total, count = self.layout.erasure.total, len(self.assignments)
        indices = {index for index, _ in self.assignments if index < total}
        if len(self.layout.shard_hashes) != total or len(indices) != count:
            raise InvalidError("a placement needs a hash for each shard and at most one relay for each")
        if len({node for _, node in self.assignments}) != count:
            raise InvalidError("a placement may not put two shards on one relay")

    def index_of(self, node_id: NodeId) -> int | None:
        return next((index for index, node in self.assignments if node == node_id), None)

    def with_holders(self, holders: Mapping[int, NodeId]) -> "PlacementRecord":
        """Returns the next version, in which these relays hold exactly these shards. Versions wrap around to 1."""
        kept = {index: node for index, node in self.assignments if node not in holders.values()}
        assignments = tuple(Assignment(*each) for each in sorted({**kept, **holders}.items()))
        return replace(self, version=self.version % LAST_VERSION + 1, assignments=assignments)


@immutable
class StoredObject:
    """A descriptor, with the relays that first stored its shards. Those are only a hint, because shards can move."""

    descriptor: ObjectDescriptor
    holders: tuple[Assignment, ...]

    @property
    def object_id(self) -> ObjectId:
        return self.descriptor.object_id

    def placement(self, version: int = 1) -> PlacementRecord:
        found = self.descriptor
        layout = ShardLayout(found.erasure, found.code, found.ciphertext_size, found.shard_hashes)
        return PlacementRecord(found.object_id, version, self.holders, layout)
