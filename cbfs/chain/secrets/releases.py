"""A release: the runner's request, a proxy's answer and receipt, and the evidence that either can become."""

import enum
from dataclasses import field

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.chain.secrets.committees import CeremonyId, ProxyId, Scope
from cbfs.chain.secrets.release_context import ReleaseQuery
from cbfs.chain.signed import Signed
from cbfs.codec import U8, U64, decode, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.threshold.points import G1Bytes, HpkeKey
from cbfs.errors import AuthError
from cbfs.ids import Address, Digest, JobId
from cbfs.immutable import immutable


@immutable
class ReleaseRequest:
    """The nonce is a new X25519 public key. Answers are sealed to it, so a copied request gains its copier nothing."""

    secret_id: SecretId
    version: U64
    actor: Address
    runner_id: Address
    recipient: Scope
    job_id: JobId
    release_nonce: HpkeKey
    request_block: U64
    serve_epoch: U64

    @property
    def release_id(self) -> Digest:
        parts = (self.secret_id.canonical, encode(self.version, U64), self.actor, self.runner_id, self.job_id)
        return keccak256(b"".join(parts) + self.release_nonce)

    def check_fresh(self, height: int, freshness: int) -> None:
        if not height - freshness <= self.request_block <= height:
            raise AuthError("the request is stale, or from the future")

    def release_query(self) -> ReleaseQuery:
        if self.version == 0:
            raise AuthError("a request names its version")
        return ReleaseQuery(self.secret_id, self.version, self.actor, self.runner_id, self.job_id)


def authentic_request(signed: Signed) -> ReleaseRequest:
    request = decode(ReleaseRequest, signed.body)
    if signed.signer(tags.RELEASE_REQUEST) != request.runner_id:
        raise AuthError("the request is not signed by the runner that it names")
    return request


@immutable
class Served:
    """A proxy's signed statement that it served one request.

    Signed as a response, `signature` is its partial signature of the secret's identity. Signed as a receipt, it is
    its share's signature of `request_hash`: a threshold of the former on the ledger would open the secret to anyone.
    """

    request_hash: Digest
    proxy_id: ProxyId
    runner_id: Address
    ceremony_id: CeremonyId
    epoch: U64
    served_at: U64
    signature: G1Bytes = field(repr=False)


@immutable
class Receipt:
    proxy_id: ProxyId
    served_at: U64
    recorded_at: U64
    recorded_at_ms: U64
    signed: Signed


@immutable
class Release:
    """It is complete at `threshold` receipts, and takes no more."""

    request: Signed
    threshold: U8
    receipts: tuple[Receipt, ...]


@opcode(76)
@immutable
class SubmitReleaseReceipt(Extension):
    request: Signed
    receipt: Signed


class Fault(enum.IntEnum):
    INVALID_PARTIAL = 0
    DKG_SABOTAGE = 1
    EQUIVOCATION = 2


@immutable
class InvalidPartial:
    request: Signed
    response: Signed


@immutable
class DkgSabotage:
    """A share as its dealer signed it, in a ceremony that is still open."""

    share: Signed


@immutable
class Equivocation:
    first: Signed
    second: Signed


@opcode(75)
@immutable
class SlashProxy(Extension):
    proxy_id: ProxyId
    evidence: InvalidPartial | DkgSabotage | Equivocation


class ChallengeState(enum.IntEnum):
    PENDING = 0
    RESOLVED = 1
    UNVERIFIABLE = 2
    UNANSWERED = 3


class Excuse(enum.IntEnum):
    INVALID_REQUEST = 0
    RATE_LIMITED = 1
    NEVER_RECEIVED = 2


@immutable
class Challenge:
    release_id: Digest
    proxy_id: ProxyId
    runner_id: Address
    bond: U64
    deadline: U64
    state: ChallengeState
    excuse: Excuse | None


def challenge_hash(request: Signed, proxy_id: ProxyId) -> Digest:
    return keccak256(tags.LIVENESS_CHALLENGE + encode(request) + proxy_id)


@opcode(79)
@immutable
class SubmitLivenessChallenge(Extension):
    request: Signed
    proxy_id: ProxyId
    signature: bytes


@opcode(80)
@immutable
class LivenessChallengeResponse(Extension):
    release_id: Digest
    excuse: Excuse


@opcode(82)
@immutable
class ExpireLivenessChallenge(Extension):
    release_id: Digest
    proxy_id: ProxyId
