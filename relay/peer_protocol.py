"""What relays ask of one another. Each request is signed by its sender's identity key, for one recipient."""

from dataclasses import replace
from typing import NamedTuple

from cbfs import tags
from cbfs.codec import U64, Format, View, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.ids import Digest, NodeId, Nonce, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import Operation, Request, node_id_of

PEER_VERSION = 2
WINDOW_MS = 60_000
MOST_IN_INVENTORY = 512
_TAGS = {
    Operation.PEER_RELAY_PUSH_SHARD: tags.PEER_PUSH_SHARD,
    Operation.PEER_PLACEMENT_UPDATE: tags.PEER_PLACEMENT_UPDATE,
}


@immutable
class PeerToken:
    sender: NodeId
    timestamp_ms: U64
    signature: bytes


TOKEN = Format[PeerToken](PeerToken, PEER_VERSION)


def signed_digest(request: Request, sender: NodeId, recipient: NodeId, timestamp_ms: int) -> Digest:
    what = bytes([request.op, request.shard_index]) + request.shard_id + digest(request.payload)
    return digest(_TAGS.get(request.op, tags.PEER_REQUEST) + sender + recipient + encode(timestamp_ms, U64) + what)


def sign(request: Request, key: SigningKey, recipient: NodeId, now_ms: int) -> Request:
    sender = node_id_of(key.public_key)
    token = PeerToken(sender, now_ms, key.sign(signed_digest(request, sender, recipient, now_ms)))
    return replace(request, auth_token=TOKEN.dump(token))


class Rank(NamedTuple):
    """Orders the records of one object. The hash decides between two leaders who made the same version."""

    version: U64
    record_hash: Digest

    @classmethod
    def of(cls, record: PlacementRecord) -> "Rank":
        return cls(record.version, digest(encode(record)))


@immutable
class Replica:
    volume_id: VolumeId
    record: PlacementRecord


@immutable
class PlacementUpdate:
    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord


@immutable
class PushedShard:
    """`record` is the new one, which names the recipient."""

    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord
    shard: View


@immutable
class PeerView:
    """`run_id` changes when the relay restarts or finds that it has lost something. It reached the rest at `height`."""

    run_id: Nonce
    height: U64
    reachable: tuple[NodeId, ...]


class Question(NamedTuple):
    object_id: ObjectId
    wants_root: bool


@immutable
class Inventory:
    """`pointer` is the volume's, which a relay that joined after the last commit has no other way to get."""

    volume_id: VolumeId
    pointer: bytes
    questions: tuple[Question, ...]


class Stock(NamedTuple):
    """`shard_root` is of the relay's own shard, read just now and found sound. `all_roots` are every shard's."""

    rank: Rank | None
    shard_root: Digest | None
    all_roots: tuple[Digest, ...]
