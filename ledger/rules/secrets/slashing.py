"""Slashes proxies for the three provable faults. The evidence is always a message that the accused has signed."""

from dataclasses import replace

from cbfs import tags
from cbfs.chain.secrets.ceremony_messages import Message, authentic
from cbfs.chain.secrets.committees import ProxyId, ProxyStatus
from cbfs.chain.secrets.releases import DkgSabotage, Equivocation, Fault, InvalidPartial, SlashProxy, authentic_request
from cbfs.chain.secrets.transcript import Transcript
from cbfs.codec import U64, decode, encode
from cbfs.crypto.threshold import ibe, sharing
from cbfs.crypto.threshold.envelope import base_aad
from cbfs.database import Table
from cbfs.errors import AuthError, ConflictError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.secrets import ceremonies, proxies, receipts, release_context

_PERCENT = {Fault.INVALID_PARTIAL: 5, Fault.DKG_SABOTAGE: 5, Fault.EQUIVOCATION: 50}
_HEALTH_LOST_BPS = 2500

_SLASHED_AT = Table[int]("cbss:slashed", U64)
"""When a proxy was slashed, keyed by proxy and fault, and again with the offence: the request or ceremony."""


def _punish(context: Context, proxy_id: ProxyId, fault: Fault, offence: bytes) -> bool:
    key = proxy_id + bytes([fault])
    last = _SLASHED_AT.get(context.state, key)
    is_too_soon = last is not None and context.height < last + context.parameters.slash_window
    proxy = proxies.existing(context, proxy_id)
    is_known = _SLASHED_AT.get(context.state, key + offence) is not None
    if is_known or (is_too_soon and proxy.status is not ProxyStatus.ACTIVE):
        return False
    # Within the window, one that was reinstated is suspended again and keeps its stake.
    penalty = 0 if is_too_soon else proxy.stake * _PERCENT[fault] // 100
    suspended = replace(proxy, stake=proxy.stake - penalty, status=max(proxy.status, ProxyStatus.SUSPENDED))
    proxies.save(context, proxies.penalised(context, suspended, _HEALTH_LOST_BPS))
    accounts.destroy(context, penalty)
    for each in (key + offence, *([] if is_too_soon else [key])):
        _SLASHED_AT.put(context.state, each, context.height)
    events.emit(context, "cbss.proxy.slashed", proxy_id + encode(fault, Fault))
    return True


def punish_saboteurs(context: Context, transcript: Transcript) -> None:
    """Slashes proven cheaters. Mere accusation only emits an event: an owner can pick a committee of accusers."""
    for accused in sorted(transcript.widely_accused):
        events.emit(context, "cbss.dkg.accused", accused + transcript.terms.ceremony_id)
    for cheater in sorted(transcript.cheaters()):
        _punish(context, cheater, Fault.DKG_SABOTAGE, transcript.terms.ceremony_id)


def _invalid_partial(context: Context, evidence: InvalidPartial) -> tuple[ProxyId, bytes] | None:
    request = authentic_request(evidence.request)
    served, _ = receipts.verify_served(context, evidence.response, tags.PARTIAL_SIGN_RESPONSE)
    found = release_context.of_request(context, request)
    committee = receipts.serving_committee(context, found, evidence.request, served)
    if found.version is None or found.version.wrap_epoch is None:
        return None
    identity = ibe.identity(base_aad(request.secret_id, request.version, found.version.wrap_epoch))
    partials = {committee.index_of(served.proxy_id): served.signature}
    is_wrong = sharing.failing_partials(partials, identity, committee.commitments)
    return (served.proxy_id, served.request_hash) if is_wrong else None


def _equivocation(context: Context, evidence: Equivocation) -> tuple[ProxyId, bytes] | None:
    first, _ = receipts.verify_served(context, evidence.first, tags.PARTIAL_SIGN_RESPONSE)
    second, _ = receipts.verify_served(context, evidence.second, tags.PARTIAL_SIGN_RESPONSE)
    is_same_answer = all(getattr(first, n) == getattr(second, n) for n in ("proxy_id", "request_hash", "ceremony_id"))
    return (first.proxy_id, first.request_hash) if is_same_answer and first.signature != second.signature else None


def _sabotage(context: Context, evidence: DkgSabotage) -> tuple[ProxyId, bytes] | None:
    terms = ceremonies.by_id(context, decode(Message, evidence.share.body).ceremony_id).terms
    message, transcript = authentic(evidence.share, terms), ceremonies.transcript(context, terms)
    if message and (transcript.is_wrong_share(message) or transcript.contradicts_extraction(message)):
        return message.sender, terms.ceremony_id
    return None


def slash(context: Context, _: Address, request: SlashProxy) -> None:
    match request.evidence:
        case InvalidPartial():
            fault, proved = Fault.INVALID_PARTIAL, _invalid_partial(context, request.evidence)
        case Equivocation():
            fault, proved = Fault.EQUIVOCATION, _equivocation(context, request.evidence)
        case DkgSabotage():
            fault, proved = Fault.DKG_SABOTAGE, _sabotage(context, request.evidence)
    if proved is None or proved[0] != request.proxy_id:
        raise AuthError("the evidence shows no fault of that proxy")
    if not _punish(context, request.proxy_id, fault, proved[1]):
        raise ConflictError("the proxy has been slashed for this already")
