"""A key generation or a resharing as the ledger tracks it, and the instructions that move it along."""

import enum

from cbfs.chain.instructions import Extension, opcode
from cbfs.chain.secrets.committees import CeremonyId, Committee, Proxy, ProxyId, Scope
from cbfs.chain.secrets.releases import Challenge
from cbfs.chain.signed import Signed
from cbfs.codec import U8, U64
from cbfs.ids import Address
from cbfs.immutable import immutable


class Phase(enum.IntEnum):
    """The phases of a ceremony, in order. One in which no participant has anything to post is skipped."""

    COMMIT = 0
    REVIEW = 1
    DELIVER = 2
    SECOND_REVIEW = 3
    JUSTIFY = 4
    EXTRACT = 5
    CHECK = 6
    RECONSTRUCT = 7
    SIGN = 8
    AGREED = 9
    FAILED = 10


@immutable
class Terms:
    """A resharing has a `prior` committee, whose members deal. In a key generation the new members do."""

    ceremony_id: CeremonyId
    scope: Scope
    epoch: U64
    threshold: U8
    members: tuple[ProxyId, ...]
    prior: Committee | None

    @property
    def dealers(self) -> tuple[ProxyId, ...]:
        return self.prior.members if self.prior else self.members

    @property
    def participants(self) -> tuple[ProxyId, ...]:
        return tuple(dict.fromkeys(self.dealers + self.members))

    def index_of(self, member: ProxyId) -> int:
        return self.members.index(member) + 1


@immutable
class Ceremony:
    """A phase ends when nobody is `awaited`, or on request after `phase_ends` if enough have posted statements."""

    terms: Terms
    size: U8
    requester: Address
    bond: U64
    deadline: U64
    phase: Phase
    phase_ends: U64
    awaited: tuple[ProxyId, ...]


@immutable
class Board:
    """A ceremony with every statement made in it so far. All participants read the same one."""

    ceremony: Ceremony
    statements: tuple[Signed, ...]
    proxies: tuple[Proxy, ...]
    height: U64


@immutable
class DutyQuery:
    """Asks what a proxy has to do. `shares` are the ceremonies from which it holds a share."""

    proxy_id: ProxyId
    shares: tuple[CeremonyId, ...]


@immutable
class Duties:
    """What a proxy has to do. `spent` lists the shares that will never be used again; it erases no others."""

    height: U64
    ceremonies: tuple[Terms, ...]
    reshares_due: tuple[Scope, ...]
    spent: tuple[CeremonyId, ...]
    challenges: tuple[Challenge, ...]


@opcode(85)
@immutable
class PostStatement(Extension):
    statement: Signed


@opcode(86)
@immutable
class EndPhase(Extension):
    ceremony_id: CeremonyId
    phase: Phase
