"""The Relay Registry (0x0B): membership, stake and health."""

from dataclasses import replace

from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, possession_claim
from cbfs.chain.records import ListedRelay, RelayProfile, RelayStatus
from cbfs.crypto.signing import is_signed_by
from cbfs.database import Table
from cbfs.errors import AuthError, InvalidError, NotFoundError
from cbfs.ids import Address, NodeId
from cbfs.relays.protocol import node_id_of
from cbfs.transport.endpoint import Endpoint
from ledger import text
from ledger.context import Context
from ledger.rules import accounts

RELAYS = Table[RelayProfile]("ras:relay-node", RelayProfile)

_MAX_HOST_LENGTH = 253


def existing(context: Context, node_id: NodeId) -> RelayProfile:
    if (profile := RELAYS.get(context.state, node_id)) is None:
        raise NotFoundError("this relay is not registered")
    return profile


def operated(context: Context, sender: Address, node_id: NodeId) -> RelayProfile:
    profile = existing(context, node_id)
    if profile.operator != sender:
        raise AuthError("this relay is registered by another account")
    return profile


def check_endpoint(context: Context, endpoint: Endpoint) -> None:
    if not 0 < len(endpoint.host) <= _MAX_HOST_LENGTH or not text.is_acceptable(context, endpoint.host):
        raise InvalidError("the daemon's host is not a host name or an address")


def register(context: Context, sender: Address, request: RegisterRelay) -> None:
    """`stake` is the total bond wanted. Registering again can raise it, and move or resize the relay."""
    if not is_signed_by(request.identity_key, possession_claim(context.network.chain_id, sender), request.possession):
        raise AuthError("the registration is not signed by the relay's identity key")
    check_endpoint(context, request.endpoint)
    node_id = node_id_of(request.identity_key)
    old = RELAYS.get(context.state, node_id)
    if old and old.operator != sender:
        raise AuthError("this relay is registered by another account")
    bonded = old.stake_amount if old else 0
    stake = max(bonded, request.stake)
    if old is None and stake < context.parameters.min_relay_stake:
        raise InvalidError(f"a relay must stake at least {context.parameters.min_relay_stake} CBY")
    accounts.debit(context, sender, stake - bonded)
    profile = RelayProfile(
        node_id=node_id,
        operator=sender,
        identity_key=request.identity_key,
        endpoint=request.endpoint,
        stake_amount=stake,
        capacity_bytes=request.capacity_bytes,
        used_bytes=old.used_bytes if old else 0,
        last_heartbeat=context.height,
        shards_held=old.shards_held if old else 0,
        shards_lost=old.shards_lost if old else 0,
        region_hint=request.region_hint,
        status=old.status if old else RelayStatus.ACTIVE,
    )
    RELAYS.put(context.state, node_id, profile)


def heartbeat(context: Context, sender: Address, beat: RelayHeartbeat) -> None:
    profile = operated(context, sender, beat.node_id)
    profile = replace(profile, capacity_bytes=beat.capacity_bytes, used_bytes=beat.used_bytes)
    profile = replace(profile, shards_held=beat.shards_held, last_heartbeat=context.height)
    RELAYS.put(context.state, beat.node_id, profile)


def listing(context: Context) -> tuple[ListedRelay, ...]:
    """Lists the relays. Health is computed from the last heartbeat, so that it decays with no log entry."""
    relays = []
    for _, profile in RELAYS.scan(context.state):
        health = max(0, context.parameters.max_relay_health - (context.height - profile.last_heartbeat))
        assignable = profile.status is RelayStatus.ACTIVE and health >= context.parameters.min_health_for_assignment
        relays.append(ListedRelay(profile, min(health, 255), assignable))
    return tuple(relays)
