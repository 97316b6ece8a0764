"""Liveness challenges: a runner reports that a proxy did not answer. Ignoring one costs health, but never stake."""

from dataclasses import replace

from cbfs.chain.secrets.committees import ProxyId
from cbfs.chain.secrets.releases import (
    Challenge,
    ChallengeState,
    ExpireLivenessChallenge,
    LivenessChallengeResponse,
    SubmitLivenessChallenge,
    authentic_request,
    challenge_hash,
)
from cbfs.crypto.wallet import signer_of
from cbfs.database import Table
from cbfs.errors import AuthError, ConflictError, NotFoundError
from cbfs.ids import Address, Digest
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.secrets import proxies, release_context
from ledger.rules.secrets.receipts import RELEASES

PENDING = Table[Challenge]("cbss:challenge-pending", Challenge)
SETTLED = Table[Challenge]("cbss:challenge", Challenge)
_MAX_PENDING_PER_RUNNER = 4


def find(context: Context, release_id: Digest, proxy_id: ProxyId) -> Challenge | None:
    return PENDING.get(context.state, proxy_id + release_id) or SETTLED.get(context.state, proxy_id + release_id)


def pending_against(context: Context, proxy_id: ProxyId) -> tuple[Challenge, ...]:
    return tuple(found for _, found in PENDING.scan(context.state, proxy_id))


def _settle(context: Context, settled: Challenge, payee: Address) -> None:
    key = settled.proxy_id + settled.release_id
    PENDING.delete(context.state, key)
    SETTLED.put(context.state, key, settled)
    accounts.credit(context, payee, settled.bond)


def challenge(context: Context, sender: Address, instruction: SubmitLivenessChallenge) -> None:
    request, parameters, proxy_id = authentic_request(instruction.request), context.parameters, instruction.proxy_id
    signer = signer_of(challenge_hash(instruction.request, proxy_id), instruction.signature)
    if not sender == request.runner_id == signer:
        raise AuthError("only the runner that made a request may challenge over it")
    age = context.height - request.request_block
    if not parameters.min_challenge_delay <= age <= parameters.liveness_challenge_max_age:
        raise ConflictError("it is too early or too late to challenge over that request")
    found = release_context.of_request(context, request)
    found.check_job(request.request_block)
    committees = (found.key.committee, *(prior.committee for prior in found.key.prior)) if found.key else ()
    if not any(each.epoch == request.serve_epoch and proxy_id in each.members for each in committees):
        raise AuthError("that proxy was not in the committee that the request was for")
    if find(context, request.release_id, proxy_id):
        raise ConflictError("that has been challenged already")
    if sum(each.runner_id == sender for each in pending_against(context, proxy_id)) >= _MAX_PENDING_PER_RUNNER:
        raise ConflictError("the runner has enough challenges open against that proxy")
    bond, deadline = parameters.liveness_challenge_bond, context.height + parameters.liveness_response_blocks
    accounts.debit(context, sender, bond)
    new = Challenge(request.release_id, proxy_id, sender, bond, deadline, ChallengeState.PENDING, None)
    release = RELEASES.get(context.state, request.release_id)
    if release and any(receipt.proxy_id == proxy_id for receipt in release.receipts):
        _settle(context, replace(new, state=ChallengeState.RESOLVED), proxies.existing(context, proxy_id).operator)
    else:
        PENDING.put(context.state, proxy_id + request.release_id, new)
    events.emit(context, "cbss.liveness.challenge", request.release_id + proxy_id)


def _pending(context: Context, release_id: Digest, proxy_id: ProxyId) -> Challenge:
    if (found := PENDING.get(context.state, proxy_id + release_id)) is None:
        raise NotFoundError("no such challenge is open")
    return found


def respond(context: Context, sender: Address, instruction: LivenessChallengeResponse) -> None:
    found = _pending(context, instruction.release_id, ProxyId.of(sender))
    if context.height > found.deadline:
        raise ConflictError("the time to answer has passed")
    _settle(context, replace(found, state=ChallengeState.UNVERIFIABLE, excuse=instruction.excuse), found.runner_id)
    events.emit(context, "cbss.liveness.response", found.release_id + found.proxy_id)


def expire(context: Context, _: Address, instruction: ExpireLivenessChallenge) -> None:
    found = _pending(context, instruction.release_id, instruction.proxy_id)
    if context.height <= found.deadline:
        raise ConflictError("the proxy has time left to answer")
    _settle(context, replace(found, state=ChallengeState.UNANSWERED), found.runner_id)
    proxy = proxies.existing(context, found.proxy_id)
    proxies.save(context, proxies.penalised(context, proxy, context.parameters.liveness_unanswered_decrement_bps))
    events.emit(context, "cbss.liveness.expired", found.release_id + found.proxy_id)
