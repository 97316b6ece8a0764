"""Draining, evicting, reinstating and unstaking relays, and paying out what they have earned."""

from dataclasses import replace

from cbfs.chain.custody import (
    ClaimSettlement,
    DisableRelay,
    DrainRelay,
    ReinstateRelay,
    RelayAccount,
    UnstakeRelay,
    emptiness_claim,
)
from cbfs.chain.records import RelayProfile, RelayStatus
from cbfs.crypto.signing import is_signed_by
from cbfs.database import Table
from cbfs.errors import AuthError, ConflictError
from cbfs.ids import Address, NodeId
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.custody import claims
from ledger.rules.relay_registry import RELAYS, existing, operated

RELAY_ACCOUNTS = Table[RelayAccount]("ras:settlement", RelayAccount)


def account_of(context: Context, node_id: NodeId) -> RelayAccount:
    return RELAY_ACCOUNTS.get(context.state, node_id) or RelayAccount()


def pay(context: Context, node_id: NodeId, amount: int) -> None:
    old = account_of(context, node_id)
    RELAY_ACCOUNTS.put(context.state, node_id, replace(old, claimable=old.claimable + amount))


def claim_settlement(context: Context, sender: Address, request: ClaimSettlement) -> None:
    operated(context, sender, request.node_id)
    earned = account_of(context, request.node_id).claimable
    pay(context, request.node_id, -earned)
    accounts.credit(context, sender, earned)


def _set_status(context: Context, profile: RelayProfile, status: RelayStatus) -> None:
    RELAYS.put(context.state, profile.node_id, replace(profile, status=status))
    events.emit(context, f"ras.relay.{status.name.lower()}", profile.node_id)


def drain(context: Context, sender: Address, request: DrainRelay) -> None:
    is_governor = sender == context.governor
    profile = existing(context, request.node_id) if is_governor else operated(context, sender, request.node_id)
    if profile.status is not RelayStatus.ACTIVE:
        raise ConflictError(f"the relay is {profile.status.name.lower()} already")
    _set_status(context, profile, RelayStatus.DRAINING)


def mark_disabled(context: Context, profile: RelayProfile, *, is_evicted: bool) -> None:
    _set_status(context, profile, RelayStatus.DISABLED)
    claims.drop_all_of_relay(context, profile.node_id)
    known = account_of(context, profile.node_id)
    # Only eviction resets the count, or a relay could leave and come back before each third miss.
    out = replace(known, is_evicted=is_evicted, disabled_at=context.height, misses=0 if is_evicted else known.misses)
    RELAY_ACCOUNTS.put(context.state, profile.node_id, out)


def disable(context: Context, sender: Address, request: DisableRelay) -> None:
    """Ends a drain. Only the operator may send it: the signature is the same for every drain, so it can be replayed."""
    profile = operated(context, sender, request.node_id)
    message = emptiness_claim(context.network.chain_id, profile.node_id)
    if not is_signed_by(profile.identity_key, message, request.signature):
        raise AuthError("the request is not signed by the relay's identity key")
    if profile.status is not RelayStatus.DRAINING:
        raise ConflictError("only a relay that is draining can disable itself")
    if claims.CHALLENGES.get(context.state, profile.node_id):
        raise ConflictError("the relay has a challenge to answer first")
    mark_disabled(context, profile, is_evicted=False)


def reinstate(context: Context, sender: Address, request: ReinstateRelay) -> None:
    profile, known = operated(context, sender, request.node_id), account_of(context, request.node_id)
    if profile.status is RelayStatus.ACTIVE:
        raise ConflictError("the relay is active")
    if known.is_evicted and (left := known.disabled_at + context.parameters.relay_dead_after - context.height) > 0:
        raise ConflictError(f"the relay was evicted, and can come back in {left} blocks")
    stake = max(profile.stake_amount, context.parameters.min_relay_stake)
    accounts.debit(context, sender, stake - profile.stake_amount)
    RELAY_ACCOUNTS.put(context.state, profile.node_id, replace(known, is_evicted=False))
    _set_status(context, replace(profile, stake_amount=stake, last_heartbeat=context.height), RelayStatus.ACTIVE)


def unstake(context: Context, sender: Address, request: UnstakeRelay) -> None:
    profile, known = operated(context, sender, request.node_id), account_of(context, request.node_id)
    if profile.status is not RelayStatus.DISABLED:
        raise ConflictError("the relay has to finish draining first; `cbfs relay drain` starts that")
    if (left := known.disabled_at + context.parameters.relay_unstake_delay - context.height) > 0:
        raise ConflictError(f"the stake is bonded for {left} more blocks")
    accounts.credit(context, sender, profile.stake_amount + known.claimable)
    RELAYS.delete(context.state, profile.node_id)
    RELAY_ACCOUNTS.put(context.state, profile.node_id, RelayAccount(disabled_at=context.height))
