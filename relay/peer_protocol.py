"""What relays ask of one another. Each request is signed by its sender's identity key, for one recipient."""

from dataclasses import replace
from typing import NamedTuple

from cbfs import tags
from cbfs.codec import U8, U64, Format, View, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.ids import Digest, NodeId, Nonce, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import MOST_SHARDS
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import Operation, Request, node_id_of

PEER_VERSION = 2
WINDOW_MS = 60_000
MOST_IN_INVENTORY = 512
LEAST_ANSWERED = 16
"""An answer to an inventory may stop after this many objects, and the rest are then asked about again."""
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


def record_hash(record: PlacementRecord) -> Digest:
    return digest(encode(record))


@immutable
class Replica:
    """It asks the recipient to look at the object. The recipient never stores the record on the sender's word."""

    volume_id: VolumeId
    record: PlacementRecord


@immutable
class PlacementUpdate:
    """As `Replica`, from a relay that has just given a shard to another."""

    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord


@immutable
class PushedShard:
    """`record` is the new one, which names the recipient. `roots` are every shard's, if the sender knows them.

    With `insists`, a relay that holds another shard of the object takes this one too: a liar may have put that there.
    """

    volume_id: VolumeId
    record: PlacementRecord
    roots: tuple[Digest, ...]
    insists: bool
    shard: View


@immutable
class PeerView:
    """`run_id` changes when the relay restarts or finds that it has lost something. It reached the rest at `height`."""

    run_id: Nonce
    height: U64
    reachable: tuple[NodeId, ...]


class Question(NamedTuple):
    """`record_hash` is of the asker's record. With `rereads`, the shards are read though they seem unchanged."""

    object_id: ObjectId
    record_hash: Digest | None = None
    shard_count: U8 = MOST_SHARDS
    wants_roots: bool = False
    rereads: bool = False

    @classmethod
    def about(cls, object_id: ObjectId, record: PlacementRecord | None, *, wants_roots: bool = False) -> "Question":
        if record is None:
            return cls(object_id, None, MOST_SHARDS, wants_roots)
        return cls(object_id, record_hash(record), record.layout.erasure.total, wants_roots)


@immutable
class Inventory:
    """`pointer` is the volume's, which a relay that joined after the last commit has no other way to get."""

    volume_id: VolumeId
    pointer: bytes
    questions: tuple[Question, ...]


class KeptShard(NamedTuple):
    """What a file was when it was last read. It is for the asker to say whether that is right."""

    shard_index: U8
    shard_hash: Digest
    root: Digest


class Stock(NamedTuple):
    """`record` is left out if it is the asker's. `shards` omits any that the relay is about to drop."""

    has_same_record: bool
    record: PlacementRecord | None
    shards: tuple[KeptShard, ...]
    all_roots: tuple[Digest, ...]

    def filled_in(self, object_id: ObjectId, askers: PlacementRecord | None) -> "Stock":
        record = askers if self.has_same_record else self.record
        record = record if record and record.object_id == object_id else None
        return Stock(self.has_same_record, record, self.shards[:MOST_SHARDS], self.all_roots[: MOST_SHARDS + 1])
