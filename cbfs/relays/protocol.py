"""The messages between a client and a relay. Each travels as the payload of one frame."""

import enum
from dataclasses import field

from cbfs.codec import U8, U64, View, encode, encode_parts
from cbfs.crypto.hashes import digest, keccak256
from cbfs.errors import (
    AuthError,
    CapacityError,
    CbfsError,
    ConflictError,
    InvalidError,
    NotFoundError,
    UnavailableError,
)
from cbfs.ids import Digest, NodeId, Nonce, ObjectId, PublicKey, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import PlacementRecord

HANDSHAKE_WINDOW_MS = 30_000
_LENGTH_SIZE = 8
NO_OBJECT = ObjectId(bytes(ObjectId.SIZE))


class Operation(enum.IntEnum):
    PUT_SHARD = 0
    GET_SHARD = 1
    DELETE_SHARD = 2
    GET_PLACEMENT = 3
    PUT_PLACEMENT = 4
    REPLICATE_PLACEMENT = 5
    PING = 6
    RELAY_HANDSHAKE = 7
    SYNC_PEERS = 8
    PEER_RELAY_PUSH_SHARD = 9
    PEER_PLACEMENT_UPDATE = 10
    INVENTORY = 11
    LIST_POINTERS = 12
    WAKE = 13
    LIST_FORK_POINTERS = 14


class Status(enum.IntEnum):
    OK = 0
    ERR_AUTH = 1
    ERR_NOT_FOUND = 2
    ERR_CAPACITY = 3
    ERR_INVALID = 4
    ERR_CONFLICT = 5
    ERR_UNAVAILABLE = 6


ERRORS: dict[Status, type[CbfsError]] = {
    Status.ERR_AUTH: AuthError,
    Status.ERR_NOT_FOUND: NotFoundError,
    Status.ERR_CAPACITY: CapacityError,
    Status.ERR_INVALID: InvalidError,
    Status.ERR_CONFLICT: ConflictError,
    Status.ERR_UNAVAILABLE: UnavailableError,
}


@immutable
class Request:
    request_id: Nonce
    op: Operation
    shard_id: ObjectId = NO_OBJECT
    shard_index: U8 = 0
    auth_token: bytes = field(default=b"", repr=False)
    payload: View = field(default=b"", repr=False)

    def encode_with(self, body: object) -> bytes:
        """Encodes the request with the encoded `body` as its payload, copying a shard in it once instead of twice."""
        parts = encode_parts(body)
        without_payload = encode(self)[: -len(self.payload) - _LENGTH_SIZE]
        return b"".join([without_payload, sum(map(len, parts)).to_bytes(_LENGTH_SIZE, "little"), *parts])


@immutable
class Response:
    """The payload of a refusal is its reason, in UTF-8."""

    request_id: Nonce
    status: Status
    payload: bytes = field(repr=False)


@immutable
class Scope:
    """Starts the payload of every request about a volume. `path` is the subtree that the caller works in."""

    volume_id: VolumeId
    path: str


@immutable
class PutShard:
    scope: Scope
    shard_hash: Digest
    shard: View


@immutable
class PutPlacement:
    """`expected_version` is 0 when the relay should have no record yet."""

    scope: Scope
    record: PlacementRecord
    expected_version: U64


@immutable
class Handshake:
    node_id: NodeId
    timestamp_ms: U64
    signature: bytes


def handshake_hash(node_id: NodeId, client_nonce: Nonce, timestamp_ms: int) -> Digest:
    return keccak256(node_id + client_nonce + encode(timestamp_ms, U64))


def node_id_of(identity_key: PublicKey) -> NodeId:
    return NodeId(digest(identity_key))
