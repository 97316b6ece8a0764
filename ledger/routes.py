"""The `/ras/*` routes as rules. A mutation goes through the log; a query only reads."""

import enum
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import (
    Account,
    AccountSummary,
    AuthorityView,
    CommitRecord,
    Delegate,
    ListedRelay,
    ObjectRecord,
    StorageCommitment,
    Visibility,
    VolumeState,
)
from cbfs.chain.requests import AuthorityQuery, CommitManifest, CreateVolume
from cbfs.codec import Format
from cbfs.errors import AuthError, NotFoundError
from cbfs.ids import Address, CommitId, Nonce, ObjectId, PublicKey, VolumeId
from ledger.actors import accounts, commits, delegations, relay_registry, volumes
from ledger.context import Context

T = TypeVar("T")


class Access(enum.Enum):
    QUERY = enum.auto()
    MUTATION = enum.auto()
    CHALLENGED_MUTATION = enum.auto()


@dataclass(frozen=True, slots=True)
class Call:
    context: Context
    arguments: dict[str, str]
    signed: SignedRequest | None
    verified: Delegate | None

    @property
    def caller(self) -> Delegate:
        if self.verified is None:
            raise AuthError("this request needs a signed envelope")
        return self.verified

    @property
    def request(self) -> SignedRequest:
        if self.signed is None:
            raise AuthError("this request needs a signed envelope")
        return self.signed

    @property
    def wallet(self) -> Address:
        return self.caller.wallet_address

    @property
    def volume_id(self) -> VolumeId:
        return VolumeId.parse(self.arguments["volume"])

    def body(self, kind: type[T]) -> T:
        return Format[T](kind).load(self.request.body)

    def readable_volume(self) -> StorageCommitment:
        """Members may read any volume's state, and anyone a public one's."""
        volume = volumes.find(self.context, self.volume_id)
        if self.verified is None and not (volume and volume.visibility is Visibility.PUBLIC):
            raise AuthError("there is no such public volume, and any other needs a signed envelope")
        return volumes.existing(self.context, self.volume_id)


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    pattern: re.Pattern[str]
    access: Access
    answer: Format[Any]
    rule: Callable[[Call], Any]

    def run(self, context: Context, path: str, request: SignedRequest | None) -> bytes:
        match = self.pattern.fullmatch(path)
        caller = delegations.authenticate(context, request) if request else None
        call = Call(context, match.groupdict() if match else {}, request, caller)
        if self.access is Access.CHALLENGED_MUTATION and not call.request.summary.challenged:
            raise AuthError("this request needs a challenge from /ras/challenge")
        if self.access is not Access.QUERY:
            delegations.spend(context, call.caller, call.request)
        return self.answer.dump(self.rule(call))


def _route(signature: str, answer: Any, rule: Callable[[Call], Any], access: Access = Access.QUERY) -> Route:
    method, path = signature.split()
    pattern = re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", path).replace("<number>[^/]+", "<number>[0-9]{1,18}")
    return Route(method, re.compile(pattern), access, Format[Any](answer), rule)


def _authority(call: Call) -> AuthorityView:
    query = call.body(AuthorityQuery)
    found = (volumes.find(call.context, volume_id) for volume_id in query.volumes)
    revoked = (delegate for delegate in query.delegates if delegations.is_revoked(call.context, delegate))
    return AuthorityView(tuple(volume for volume in found if volume), tuple(revoked))


def _account(call: Call) -> Account | None:
    accounts.member(call.context, call.wallet)
    return accounts.ACCOUNTS.get(call.context.state, Address.parse(call.arguments["address"]))


def _object(call: Call) -> ObjectRecord | None:
    key = call.readable_volume().volume_id + ObjectId.parse(call.arguments["object"])
    return commits.OBJECTS.get(call.context.state, key)


_MUTATION, _CHALLENGED = Access.MUTATION, Access.CHALLENGED_MUTATION

ROUTES = (
    _route("GET /ras/relays", tuple[ListedRelay, ...], lambda call: relay_registry.listing(call.context)),
    _route("POST /ras/authority", AuthorityView, _authority),
    _route(
        "POST /ras/challenge",
        Nonce,
        lambda call: delegations.mint_challenge(call.context, call.caller, call.request),
        _MUTATION,
    ),
    _route("GET /ras/auth/me", AccountSummary, lambda call: volumes.summary(call.context, call.wallet)),
    _route(
        "POST /ras/auth/revoke",
        PublicKey,
        lambda call: delegations.revoke(call.context, call.caller, call.body(PublicKey)),
        _CHALLENGED,
    ),
    _route("GET /ras/accounts/balance", AccountSummary, lambda call: volumes.summary(call.context, call.wallet)),
    _route("GET /ras/accounts/{address}", Account | None, _account),
    _route(
        "POST /ras/volumes",
        StorageCommitment,
        lambda call: volumes.create(call.context, call.wallet, call.body(CreateVolume)),
        _CHALLENGED,
    ),
    _route(
        "GET /ras/volumes",
        tuple[StorageCommitment, ...],
        lambda call: volumes.of_account(call.context, call.wallet),
    ),
    _route(
        "GET /ras/volumes/{volume}",
        VolumeState,
        lambda call: commits.state_of(call.context, call.readable_volume()),
    ),
    _route(
        "GET /ras/volumes/{name}/open",
        VolumeState,
        lambda call: commits.state_of(call.context, volumes.named(call.context, call.wallet, call.arguments["name"])),
    ),
    _route(
        "POST /ras/volumes/{volume}/delete",
        StorageCommitment,
        lambda call: volumes.delete(call.context, call.wallet, call.volume_id),
        _CHALLENGED,
    ),
    _route(
        "POST /ras/volumes/{volume}/undelete",
        StorageCommitment,
        lambda call: volumes.undelete(call.context, call.wallet, call.volume_id),
        _CHALLENGED,
    ),
    _route(
        "POST /ras/volumes/{volume}/commits",
        VolumeState,
        lambda call: commits.commit(call.context, call.caller, call.volume_id, call.body(CommitManifest)),
        _MUTATION,
    ),
    _route(
        "GET /ras/volumes/{volume}/commits/{number}",
        CommitRecord,
        lambda call: commits.record(call.context, call.readable_volume().volume_id, int(call.arguments["number"])),
    ),
    _route(
        "GET /ras/volumes/{volume}/commit-ids/{id}",
        CommitRecord | None,
        lambda call: commits.record_by_id(
            call.context, call.readable_volume().volume_id, CommitId.parse(call.arguments["id"])
        ),
    ),
    _route("GET /ras/volumes/{volume}/objects/{object}", ObjectRecord | None, _object),
)


def find_route(method: str, path: str) -> Route:
    for route in ROUTES:
        if route.method == method and route.pattern.fullmatch(path):
            return route
    raise NotFoundError("the ledger has no such route")
