"""Entitlements: who may do what, where, and how often."""

import enum
from typing import NamedTuple

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.codec import U8, U64, encode
from cbfs.crypto.hashes import keccak256
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable


class Realm(enum.IntEnum):
    GLOBAL = 0
    ACTOR = 1
    TOKEN = 2
    RUNNER = 3
    RUNNER_POOL = 4
    NAMESPACE = 5


class Scope(NamedTuple):
    """The id of a pool or a namespace starts with the address of the account that it belongs to."""

    realm: Realm
    subject: bytes = b""


class Action(enum.IntEnum):
    """The actions that the ledger's rules check. `CUSTOM` is for outside programs that read the registry."""

    ALL = 0
    SUBMIT_JOB = 1
    JOIN_POOL = 2
    CUSTOM = 3


class Right(NamedTuple):
    scope: Scope
    action: Action
    detail: bytes = b""


class RateLimit(NamedTuple):
    uses: U64
    blocks: U64


@immutable
class Constraints:
    """None means no limit. Amounts are of a job's escrow. `delegation_depth` is how often it can be delegated."""

    valid_from: U64 = 0
    valid_until: U64 | None = None
    max_uses: U64 | None = None
    max_amount_per_use: U64 | None = None
    max_total_amount: U64 | None = None
    rate_limit: RateLimit | None = None
    delegation_depth: U8 = 0
    revocable: bool = True


@immutable
class Usage:
    uses: U64 = 0
    amount: U64 = 0
    window_start: U64 = 0
    uses_in_window: U64 = 0


@immutable
class Entitlement:
    """`origin` is the entitlement that it was delegated from, or its role. `granted_at` is an event's number."""

    grantor: Address
    grantee: Address
    right: Right
    constraints: Constraints
    origin: Digest | None = None
    is_delegated: bool = False
    granted_at: U64 = 0
    usage: Usage = Usage()

    @property
    def entitlement_id(self) -> Digest:
        return keccak256(tags.ENTITLEMENT_ID + self.grantee + encode(self.right) + (self.origin or b""))


@immutable
class Role:
    owner: Address
    name: bytes
    rights: tuple[Right, ...]
    constraints: Constraints


def role_id_of(owner: Address, name: bytes) -> Digest:
    return keccak256(tags.ROLE_ID + owner + name)


def pool_membership(pool: bytes) -> Right:
    return Right(Scope(Realm.RUNNER_POOL, pool), Action.JOIN_POOL)


def job_submission(actor: Address) -> Right:
    return Right(Scope(Realm.ACTOR, actor), Action.SUBMIT_JOB)


@opcode(30)
@immutable
class GrantEntitlement(Extension):
    grantee: Address
    right: Right
    constraints: Constraints = Constraints()


@opcode(31)
@immutable
class RevokeEntitlement(Extension):
    entitlement_id: Digest


@opcode(32)
@immutable
class DelegateEntitlement(Extension):
    entitlement_id: Digest
    delegatee: Address
    constraints: Constraints


@opcode(33)
@immutable
class CreateRole(Extension):
    name: bytes
    rights: tuple[Right, ...]
    constraints: Constraints = Constraints()


@opcode(34)
@immutable
class AssignRole(Extension):
    role_id: Digest
    assignee: Address


@opcode(35)
@immutable
class RevokeRole(Extension):
    role_id: Digest
    assignee: Address
