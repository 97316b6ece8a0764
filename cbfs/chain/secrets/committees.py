"""Proxies, the release keys that committees of them hold, and the instructions about both."""

import enum
from typing import NamedTuple

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.codec import U8, U16, U64, U128, FixedBytes, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.points import G2Bytes, HpkeKey
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint

FULL_HEALTH = 10_000


class ProxyId(FixedBytes):
    SIZE = 32

    @classmethod
    def of(cls, operator: Address) -> "ProxyId":
        return cls(keccak256(tags.PROXY_ID + operator))

    @property
    def short(self) -> str:
        return self.hex()[:12]


class CeremonyId(FixedBytes):
    """Names one run of key generation or resharing on one ledger, and the shares that it made."""

    SIZE = 32


class ProxyStatus(enum.IntEnum):
    ACTIVE = 0
    SUSPENDED = 1
    UNBONDING = 2
    GONE = 3


@immutable
class Proxy:
    """`health_bps` is as of `health_at`. `unhealthy_since` is when it last fell below the governance floor."""

    proxy_id: ProxyId
    operator: Address
    hpke_key: HpkeKey
    endpoint: Endpoint
    stake: U128
    status: ProxyStatus
    eligible_after: U64
    unbond_at: U64
    health_bps: U16
    health_at: U64
    unhealthy_since: U64 | None


@immutable
class ListedProxy:
    proxy: Proxy
    eligible: bool
    flagged_for_review: bool
    committees: U64


@immutable
class AccountScope:
    account: Address


@immutable
class SecretScope:
    account: Address
    key_hash: Digest
    version: U64


Scope = AccountScope | SecretScope


def scope_key(scope: Scope) -> bytes:
    return encode(scope, Scope)


@immutable
class Committee:
    """One epoch of a release key. A member's index is its place in `members`, counted from 1."""

    epoch: U64
    ceremony_id: CeremonyId
    members: tuple[ProxyId, ...]
    commitments: tuple[G2Bytes, ...]

    @property
    def threshold(self) -> int:
        return len(self.commitments)

    @property
    def master_key(self) -> G2Bytes:
        return self.commitments[0]

    def index_of(self, proxy_id: ProxyId) -> int:
        return self.members.index(proxy_id) + 1


class PriorCommittee(NamedTuple):
    committee: Committee
    expires_at: U64


@immutable
class ReleaseKey:
    """`holders` signed that they have their share. `size` is how many members the committee should have."""

    scope: Scope
    committee: Committee
    holders: tuple[ProxyId, ...]
    size: U8
    last_reshare: U64
    prior: tuple[PriorCommittee, ...]

    def committee_at(self, epoch: int, height: int) -> Committee | None:
        graced = (committee for committee, expires_at in self.prior if height <= expires_at)
        return next((committee for committee in (self.committee, *graced) if committee.epoch == epoch), None)


class MemberSignature(NamedTuple):
    proxy_id: ProxyId
    signature: bytes


@immutable
class Rotation:
    scope: Scope
    committee: Committee

    def signing_hash(self) -> Digest:
        return keccak256(encode(self, prefix=tags.ROTATE_COMMITTEE))


@opcode(72)
@immutable
class RegisterProxy(Extension):
    """Also moves a registered proxy, or raises its stake to `stake`. Its HPKE key cannot change."""

    hpke_key: HpkeKey
    endpoint: Endpoint
    stake: U64


@opcode(73)
@immutable
class DeregisterProxy(Extension):
    """Starts the sender's unbonding. Sent again after that has ended, it returns the stake."""


@opcode(74)
@immutable
class RotateCommittee(Extension):
    rotation: Rotation
    new_signatures: tuple[MemberSignature, ...]
    prior_signatures: tuple[MemberSignature, ...]


@opcode(77)
@immutable
class RequestAccountDkg(Extension):
    pass


@opcode(81)
@immutable
class ExpireDkgPending(Extension):
    scope: Scope


@opcode(83)
@immutable
class RequestReshare(Extension):
    """Only the key's owner may name the new members. With none named, those that cannot serve are replaced."""

    scope: Scope
    members: tuple[ProxyId, ...] = ()


@opcode(84)
@immutable
class ForcedDeregisterProxy(Extension):
    proxy_id: ProxyId


@opcode(87)
@immutable
class VouchForProxy(Extension):
    """Sent by the governor to make a proxy eligible at once, ending its soak period or its suspension."""

    proxy_id: ProxyId
