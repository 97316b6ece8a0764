"""Ends a ceremony, with a new committee or by abandoning it. Either way, all who cheated in it are slashed."""

from collections.abc import Collection, Sequence

from cbfs.chain.secrets.ceremonies import Ceremony, Phase
from cbfs.chain.secrets.committees import (
    ExpireDkgPending,
    MemberSignature,
    PriorCommittee,
    ProxyId,
    ReleaseKey,
    RotateCommittee,
    Rotation,
    SecretScope,
    scope_key,
)
from cbfs.chain.secrets.transcript import is_signature_of
from cbfs.crypto.threshold import sharing
from cbfs.errors import AuthError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.secrets import ceremonies, keys, slashing, versions


def _signers(
    signatures: Sequence[MemberSignature], members: Collection[ProxyId], rotation: Rotation, which: str
) -> tuple[ProxyId, ...]:
    claimed = {proxy_id: signature for proxy_id, signature in signatures if proxy_id in members}
    signers = sorted(proxy_id for proxy_id in claimed if is_signature_of(proxy_id, claimed[proxy_id], rotation))
    if len(signers) < rotation.committee.threshold:
        raise AuthError(f"too few of the {which} committee signed the rotation")
    return tuple(signers)


def _close(context: Context, ceremony: Ceremony, refund: int) -> None:
    slashing.punish_saboteurs(context, ceremonies.transcript(context, ceremony.terms))
    ceremonies.forget(context, ceremony.terms)
    accounts.credit(context, ceremony.requester, refund)


def rotate(context: Context, _: Address, request: RotateCommittee) -> None:
    rotation, committee, parameters = request.rotation, request.rotation.committee, context.parameters
    ceremony = ceremonies.by_id(context, committee.ceremony_id)
    terms, old = ceremony.terms, keys.find(context, ceremony.terms.scope)
    if (rotation.scope, committee.epoch, committee.members) != (terms.scope, terms.epoch, terms.members):
        raise InvalidError("the rotation is not of the scope, epoch and members that were asked for")
    if not sharing.are_well_formed(committee.commitments, terms.threshold):
        raise InvalidError("the rotation needs one valid commitment for each coefficient")
    holders, prior = _signers(request.new_signatures, terms.members, rotation, "new"), []
    if old:
        if committee.master_key != old.committee.master_key:
            raise InvalidError("a resharing must keep the public key")
        _signers(request.prior_signatures, old.committee.members, rotation, "prior")
        prior = [each for each in old.prior if each.expires_at >= context.height]
        prior.append(PriorCommittee(old.committee, context.height + parameters.reshare_grace))
    kept = tuple(prior[max(0, len(prior) - parameters.max_prior_committee_epochs) :])
    keys.install(context, ReleaseKey(terms.scope, committee, holders, ceremony.size, context.height, kept))
    _close(context, ceremony, ceremony.bond)
    events.emit(context, "cbss.committee.rotated", scope_key(terms.scope))


def abandon(context: Context, ceremony: Ceremony, cleaner: Address) -> None:
    forfeit = min(ceremony.bond, context.parameters.dkg_timeout_slash)
    reward = min(forfeit, context.parameters.expire_dkg_reward)
    _close(context, ceremony, ceremony.bond - forfeit)
    accounts.credit(context, cleaner, reward)
    accounts.destroy(context, forfeit - reward)
    keys.retire_shares(context, ceremony.terms.ceremony_id)
    events.emit(context, "cbss.dkg.expired", scope_key(ceremony.terms.scope))


def expire(context: Context, sender: Address, request: ExpireDkgPending) -> None:
    scope = request.scope
    if (ceremony := ceremonies.find(context, scope)) is None:
        raise NotFoundError("no ceremony is open for that key")
    if context.height <= ceremony.deadline and ceremony.phase is not Phase.FAILED:
        raise ConflictError("the ceremony has time left")
    abandon(context, ceremony, sender)
    if isinstance(scope, SecretScope) and ceremony.terms.prior is None:
        versions.erase_pending(context, scope)
