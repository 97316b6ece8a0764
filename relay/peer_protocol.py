"""The messages that relays send one another. Each request is signed by the sender's identity key, for one recipient."""

from dataclasses import replace
from typing import NamedTuple

from cbfs import tags
from cbfs.codec import U8, U64, Format, View, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.ids import Digest, NodeId, Nonce, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import MAX_SHARDS
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.protocol import Operation, Request, node_id_of

PEER_VERSION = 2
WINDOW_MS = 60_000
MAX_QUESTIONS = 512
MIN_REPORTS = 16
"""The reply to an inventory may stop after this many objects. The asker then asks again about the rest."""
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
    """Asks the recipient to check an object. The recipient never stores the record just because it was sent."""

    volume_id: VolumeId
    record: PlacementRecord


@immutable
class PlacementUpdate:
    """A hint to check an object, from a relay that has just moved one of its shards to another relay."""

    volume_id: VolumeId
    old_record_hash: Digest
    record: PlacementRecord


@immutable
class PushedShard:
    """Gives a shard to a relay, which `record` names as its holder. `roots` are all the shards', if known.

    With `force`, a relay accepts it even if it has another shard of the object, which a faulty peer may have planted.
    """

    volume_id: VolumeId
    record: PlacementRecord
    roots: tuple[Digest, ...]
    force: bool
    shard: View


@immutable
class PeerView:
    """The reply to a liveness check: the peers that this relay reached in its own check at `height`.

    `run_id` changes when the relay restarts or finds that it has lost data.
    """

    run_id: Nonce
    height: U64
    reachable: tuple[NodeId, ...]


class Question(NamedTuple):
    """Asks about one object. `record_hash` is of the asker's record. `rereads` bypasses the cache of hashes."""

    object_id: ObjectId
    record_hash: Digest | None = None
    shard_count: U8 = MAX_SHARDS
    wants_roots: bool = False
    rereads: bool = False

    @classmethod
    def about(cls, object_id: ObjectId, record: PlacementRecord | None, *, wants_roots: bool = False) -> "Question":
        if record is None:
            return cls(object_id, None, MAX_SHARDS, wants_roots)
        return cls(object_id, record_hash(record), record.layout.erasure.total, wants_roots)


@immutable
class Inventory:
    """Asks which shards a peer has. It carries the root pointer, which a newly joined relay gets in no other way."""

    volume_id: VolumeId
    pointer: bytes
    questions: tuple[Question, ...]


class ShardSummary(NamedTuple):
    """A shard file's hash and Merkle root when it was last read. The asker judges whether they are correct."""

    shard_index: U8
    shard_hash: Digest
    root: Digest


class ObjectReport(NamedTuple):
    """What a peer has of one object. It omits a `record` that equals the asker's, and shards about to be dropped."""

    has_same_record: bool
    record: PlacementRecord | None
    shards: tuple[ShardSummary, ...]
    all_roots: tuple[Digest, ...]

    def filled_in(self, object_id: ObjectId, askers: PlacementRecord | None) -> "ObjectReport":
        record = askers if self.has_same_record else self.record
        record = record if record and record.object_id == object_id else None
        return ObjectReport(self.has_same_record, record, self.shards[:MAX_SHARDS], self.all_roots[: MAX_SHARDS + 1])
