"""The messages between relays and the ledger about the shards that relays store."""

import enum
from typing import NamedTuple

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.chain.records import RelayProfile
from cbfs.codec import U8, U32, U64, U128, encode
from cbfs.ids import Digest, NodeId, ObjectId, VolumeId
from cbfs.immutable import immutable

MAX_SURVEYED = 1024
MAX_FORK_POINTERS = 2048
"""For one volume on one relay. Those of deleted forks count until the relay's next round of upkeep."""


class PointerMark(NamedTuple):
    """A volume's name can be used again, so `incarnation`, its time of creation, says which volume is meant."""

    incarnation: U64
    commit_number: U64
    root: Digest


@immutable
class SurveyQuery:
    """Asks for the status of objects. `pointers` are the relay's root pointers, which reveal a rolled-back ledger."""

    node_id: NodeId
    volume_id: VolumeId
    pointers: tuple[PointerMark, ...]
    objects: tuple[ObjectId, ...]


class GcStatus(enum.IntEnum):
    """What garbage collection may do with an object. `RETAINED` is released, but history still needs it."""

    UNKNOWN = 0
    LIVE = 1
    RETAINED = 2
    EXPIRED = 3


class SurveyedObject(NamedTuple):
    """One object's status. Proofs are checked against this root and size, so a relay claims only if both are right."""

    status: GcStatus
    proof_root: Digest
    claimed_index: U8 | None
    ciphertext_size: U64 = 0


@immutable
class Survey:
    """The answer as of `logged_height`. No later entry has a lower height, so an expired object stays expired.

    `may_lack_commits` says that the ledger may have lost commits of this volume, so that nothing may be deleted.
    """

    height: U64
    logged_height: U64
    incarnation: U64 | None
    ended_incarnations: tuple[U64, ...]
    may_lack_commits: bool
    objects: tuple[SurveyedObject, ...]


class ForkMark(NamedTuple):
    """The commit that a pointer names, of a fork or of its merge base."""

    incarnation: U64
    head_id: VolumeId
    commit_number: U64
    root: Digest
    time_ms: U64


class MarkStatus(enum.IntEnum):
    """What the ledger knows of a `ForkMark`. An `OBSOLETE` one is of something deleted, and its pointer may go."""

    KNOWN = 0
    MISSING = 1
    HALF_RECOVERED = 2
    OBSOLETE = 3

    @property
    def needs_recovery(self) -> bool:
        return self in (MarkStatus.MISSING, MarkStatus.HALF_RECOVERED)


@immutable
class ForkSurveyQuery:
    """A survey of a volume that has forks. It is one request, so that both answers are from one state of the ledger."""

    query: SurveyQuery
    marks: tuple[ForkMark, ...]


@immutable
class ForkSurvey:
    survey: Survey
    statuses: tuple[MarkStatus, ...]


@immutable
class ShardChallenge:
    volume_id: VolumeId
    object_id: ObjectId
    shard_index: U8
    block_index: U32
    proof_root: Digest
    deadline: U64


@immutable
class RelayAccount:
    """A relay's penalties and unpaid earnings. `misses` counts the challenges that it has failed in a row."""

    misses: U32 = 0
    is_evicted: bool = False
    disabled_at: U64 = 0
    claimable: U128 = 0
    transfers_reported_in: U64 | None = None


@immutable
class RelayDuties:
    height: U64
    profile: RelayProfile | None
    account: RelayAccount
    challenge: ShardChallenge | None
    next_challenge_at: U64


@opcode(52)
@immutable
class DrainRelay(Extension):
    node_id: NodeId


@opcode(53)
@immutable
class DisableRelay(Extension):
    """Ends a drain. `signature` is the identity key's signature of `emptiness_claim`."""

    node_id: NodeId
    signature: bytes


def emptiness_claim(chain_id: int, node_id: NodeId) -> bytes:
    return tags.RELAY_SELF_DISABLE + encode(chain_id, U64) + node_id


@opcode(54)
@immutable
class UnstakeRelay(Extension):
    node_id: NodeId


class Claim(NamedTuple):
    object_id: ObjectId
    shard_index: U8


@opcode(55)
@immutable
class ReportShards(Extension):
    """A claimed shard earns rent, and can be challenged."""

    node_id: NodeId
    volume_id: VolumeId
    held: tuple[Claim, ...]
    dropped: tuple[ObjectId, ...]


@opcode(56)
@immutable
class AnswerChallenge(Extension):
    node_id: NodeId
    deadline: U64
    block: bytes
    block_path: tuple[Digest, ...]
    shard_path: tuple[Digest, ...]


class Served(NamedTuple):
    volume_id: VolumeId
    size: U64


@opcode(57)
@immutable
class ReportTransfers(Extension):
    node_id: NodeId
    served: tuple[Served, ...]


@opcode(58)
@immutable
class ClaimSettlement(Extension):
    node_id: NodeId


@opcode(59)
@immutable
class ReinstateRelay(Extension):
    """Makes a drained relay active again, or an evicted one after its ban. The stake is topped up to the minimum."""

    node_id: NodeId
