"""Routes a request to its rule, after checking its signature and that a mutation is not a replay."""

import enum
import re
from collections.abc import Callable
from typing import Any, TypeVar, get_type_hints

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import Delegate, Visibility
from cbfs.codec import Format
from cbfs.errors import AuthError, CapacityError, InvalidError
from cbfs.ids import Address, VolumeId
from cbfs.immutable import immutable
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import accounts, delegations, heads, volumes
from ledger.rules.heads import Head

T = TypeVar("T")

MAX_BODY_SIZE = 16 * 2**20
"""The limit for a mutation that lists objects."""

MAX_MUTATION_SIZE = 64 * 1024
MAX_QUERY_SIZE = 2**20
"""Most queries are answered in the event loop, and their work grows with the ids that they list."""

_MAX_PATH_LENGTH = 512


class Access(enum.Enum):
    QUERY = enum.auto()
    MUTATION = enum.auto()
    CHALLENGED_MUTATION = enum.auto()


@immutable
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
    def as_member(self) -> Context:
        """Returns the context once the caller is known to have an account, for state that any member may read."""
        accounts.member(self.context, self.wallet)
        return self.context

    @property
    def volume_id(self) -> VolumeId:
        return VolumeId.parse(self.arguments["volume"])

    def body(self, kind: type[T]) -> T:
        return Format[T](kind).load(self.request.body)

    @property
    def readable_id(self) -> VolumeId:
        return self.readable_head().head_id

    def readable_head(self) -> Head:
        """Members may read any volume's state, and anyone a public one's. The id may be that of a fork."""
        volume = volumes.find(self.context, heads.volume_id_of(self.context, self.volume_id))
        if self.verified is None and not (volume and volume.visibility is Visibility.PUBLIC):
            raise AuthError("there is no such public volume, and any other needs a signed envelope")
        return heads.existing(self.context, self.volume_id)


@immutable
class Route:
    method: str
    pattern: re.Pattern[str]
    access: Access
    answer: Format[Any]
    rule: Callable[[Call], Any]
    max_body_size: int
    is_background: bool
    """Marks a slow background query from a relay, which runs in its own thread so as not to delay other requests."""

    def run(self, context: Context, path: str, request: SignedRequest | None) -> bytes:
        # A mutation is logged whole, including bytes that its rule ignores, so its size is limited.
        if request and context.refuses_from(rule_versions.BOUNDED):
            if len(request.body) > self.max_body_size:
                raise CapacityError(f"the request's body is larger than {self.max_body_size} bytes")
            if len(path) > _MAX_PATH_LENGTH:
                raise InvalidError(f"a request's path is at most {_MAX_PATH_LENGTH} characters")
        match = self.pattern.fullmatch(path)
        caller = delegations.authenticate(context, request) if request else None
        call = Call(context, match.groupdict() if match else {}, request, caller)
        if self.access is Access.CHALLENGED_MUTATION and not call.request.summary.challenged:
            raise AuthError("this request needs a challenge from /ras/challenge")
        if self.access is not Access.QUERY:
            delegations.consume_nonce(context, call.caller, call.request)
        return self.answer.dump(self.rule(call))


ROUTES: list[Route] = []


def route(
    signature: str, access: Access = Access.QUERY, *, lists_objects: bool = False, is_background: bool = False
) -> Callable[[Callable[[Call], T]], Callable[[Call], T]]:
    """Registers a rule. Its return annotation is the format of its answer."""
    max_body_size = MAX_QUERY_SIZE if access is Access.QUERY else MAX_BODY_SIZE if lists_objects else MAX_MUTATION_SIZE

    def register(rule: Callable[[Call], T]) -> Callable[[Call], T]:
        method, path = signature.split()
        pattern = re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", path).replace("<number>[^/]+", "<number>[0-9]{1,18}")
        answer = Format[Any](get_type_hints(rule, include_extras=True)["return"])
        ROUTES.append(Route(method, re.compile(pattern), access, answer, rule, max_body_size, is_background))
        return rule

    return register
