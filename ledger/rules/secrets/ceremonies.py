"""Open ceremonies. The ledger is their broadcast channel: it orders statements and says when a phase has ended."""

from dataclasses import replace

from cbfs import tags
from cbfs.chain.secrets.ceremonies import Board, Ceremony, EndPhase, Phase, PostStatement, Terms
from cbfs.chain.secrets.ceremony_messages import Message, Statement, authentic
from cbfs.chain.secrets.committees import AccountScope, CeremonyId, ProxyId, RequestAccountDkg, Scope, scope_key
from cbfs.chain.secrets.transcript import Transcript
from cbfs.chain.signed import Signed
from cbfs.codec import decode
from cbfs.crypto.hashes import keccak256
from cbfs.database import Table, ordinal
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.secrets import keys, proxies

CEREMONIES = Table[Ceremony]("cbss:dkg-pending", Ceremony)
_TAKES_PART = Table[Scope]("cbss:takes-part", Scope)
_SCOPES = Table[Scope]("cbss:ceremony-scope", Scope)
_STATEMENTS = Table[Signed]("cbss:statement", Signed)
_GRACE_PHASES = 20
_MAX_STATEMENT_SIZE = 16 * 1024


def find(context: Context, scope: Scope) -> Ceremony | None:
    return CEREMONIES.get(context.state, scope_key(scope))


def by_id(context: Context, ceremony_id: CeremonyId) -> Ceremony:
    scope = _SCOPES.get(context.state, ceremony_id)
    if ceremony := find(context, scope) if scope else None:
        return ceremony
    raise NotFoundError("that ceremony is not open")


def involving(context: Context, proxy_id: ProxyId) -> tuple[Terms, ...]:
    found = (find(context, scope) for _, scope in _TAKES_PART.scan(context.state, proxy_id))
    return tuple(ceremony.terms for ceremony in found if ceremony)


def _statements(context: Context, terms: Terms) -> tuple[Signed, ...]:
    return tuple(signed for _, signed in _STATEMENTS.scan(context.state, terms.ceremony_id))


def transcript(context: Context, terms: Terms) -> Transcript:
    return Transcript(terms, _statements(context, terms))


def board(context: Context, scope: Scope) -> Board | None:
    if (ceremony := find(context, scope)) is None:
        return None
    participants = tuple(proxies.existing(context, each) for each in ceremony.terms.participants)
    return Board(ceremony, _statements(context, ceremony.terms), participants, context.height)


def begin(
    context: Context,
    requester: Address,
    scope: Scope,
    threshold: int,
    members: tuple[ProxyId, ...],
    size: int,
    bond: int,
) -> None:
    parameters, key = context.parameters, keys.find(context, scope)
    if find(context, scope):
        raise ConflictError("a ceremony for this key is under way; `cbfs proxy reshare-status` shows it")
    if not 2 <= threshold <= size <= parameters.max_committee_size:
        raise InvalidError(
            f"a committee is T of N, with 2 <= T <= N <= {parameters.max_committee_size}, and not {threshold} of {size}"
        )
    if len(members) < threshold:
        raise CapacityError(f"this needs {threshold} eligible proxies and there are {len(members)}; add proxies")
    accounts.debit(context, requester, bond)
    ceremony_id = CeremonyId(keccak256(tags.CEREMONY_ID + context.seed() + ordinal(context.time_ms) + scope_key(scope)))
    prior = key.committee if key else None
    terms = Terms(ceremony_id, scope, prior.epoch + 1 if prior else 1, threshold, members, prior)
    deadline = context.height + parameters.dkg_finalize_blocks
    phase_ends = context.height + parameters.ceremony_phase_blocks
    _save(context, Ceremony(terms, size, requester, bond, deadline, Phase.COMMIT, phase_ends, terms.participants))
    _SCOPES.put(context.state, ceremony_id, scope)
    for participant in terms.participants:
        _TAKES_PART.put(context.state, participant + ceremony_id, scope)
    events.emit(context, "cbss.dkg.requested", scope_key(scope))


def forget(context: Context, terms: Terms) -> None:
    CEREMONIES.delete(context.state, scope_key(terms.scope))
    _SCOPES.delete(context.state, terms.ceremony_id)
    for participant in terms.participants:
        _TAKES_PART.delete(context.state, participant + terms.ceremony_id)
    _STATEMENTS.clear(context.state, terms.ceremony_id)


def _save(context: Context, ceremony: Ceremony) -> None:
    CEREMONIES.put(context.state, scope_key(ceremony.terms.scope), ceremony)


def request_account_key(context: Context, sender: Address, _: RequestAccountDkg) -> None:
    parameters, scope = context.parameters, AccountScope(sender)
    if keys.find(context, scope):
        raise ConflictError("the account has a release key already")
    size = parameters.default_committee_size
    members = proxies.fill(context, (), size)
    begin(context, sender, scope, parameters.default_threshold, members, size, parameters.dkg_bond)


def post(context: Context, _: Address, request: PostStatement) -> None:
    """Stores any correctly signed statement. `Transcript` decides whether its content is valid."""
    ceremony = by_id(context, decode(Message, request.statement.body).ceremony_id)
    message = authentic(request.statement, ceremony.terms)
    if message is None or not isinstance(message.content, Statement):
        raise AuthError("the statement is not signed by a participant of this ceremony")
    if len(request.statement.body) > _MAX_STATEMENT_SIZE:
        raise InvalidError("the statement is too long")
    if message.content.phase is not ceremony.phase or ceremony.phase > Phase.SIGN:
        raise ConflictError(f"the ceremony is in its {ceremony.phase.name} phase")
    key = ceremony.terms.ceremony_id + bytes([ceremony.phase]) + message.sender
    if _STATEMENTS.get(context.state, key):
        raise ConflictError("this participant has already posted in this phase")
    _STATEMENTS.put(context.state, key, request.statement)
    ceremony = replace(ceremony, awaited=tuple(each for each in ceremony.awaited if each != message.sender))
    _save(context, ceremony)
    if not ceremony.awaited and (record := transcript(context, ceremony.terms)).may_end(ceremony.phase):
        _advance(context, ceremony, record)


def end_phase(context: Context, _: Address, request: EndPhase) -> None:
    ceremony = by_id(context, request.ceremony_id)
    if request.phase is not ceremony.phase or ceremony.phase > Phase.SIGN or context.height < ceremony.phase_ends:
        raise ConflictError("that phase is not overdue")
    record = transcript(context, ceremony.terms)
    grace = _GRACE_PHASES * context.parameters.ceremony_phase_blocks
    is_waiting_to_start = ceremony.phase is Phase.COMMIT and bool(ceremony.awaited)
    if not record.may_end(ceremony.phase) and (is_waiting_to_start or context.height < ceremony.phase_ends + grace):
        raise ConflictError("too few participants have posted their statements")
    _advance(context, ceremony, record)


def _advance(context: Context, ceremony: Ceremony, record: Transcript) -> None:
    phase = record.phase_after(ceremony.phase)
    ends = context.height + context.parameters.ceremony_phase_blocks
    _save(context, replace(ceremony, phase=phase, phase_ends=ends, awaited=tuple(sorted(record.speakers(phase)))))
