"""Proof of retrievability. At each interval, every relay is asked for one block of one shard that it claims."""

from dataclasses import replace

from cbfs.chain.custody import AnswerChallenge, RelayDuties, ShardChallenge
from cbfs.chain.records import RelayProfile, VolumeStatus
from cbfs.codec import U64
from cbfs.crypto.hashes import keccak256
from cbfs.database import Table
from cbfs.errors import NotFoundError
from cbfs.ids import Address, NodeId, ObjectId, VolumeId
from cbfs.objects import proof
from ledger import timers
from ledger.context import Context
from ledger.rules import accounts, events, volumes
from ledger.rules.custody import claims, membership
from ledger.rules.custody.claims import CHALLENGES
from ledger.rules.objects import OBJECTS, is_live
from ledger.rules.relay_registry import RELAYS, operated
from ledger.timers import Timer

_ISSUED_AT = Table[int]("ras:por-round", U64)
_DRAWS = 64
"""Tries at finding a live claim. After much churn, most of a relay's claims are of released objects."""

_MAX_BLOCKS = 2**32
_MISSES_BEFORE_EVICTION = 3


def _shape(context: Context, volume_id: VolumeId, object_id: ObjectId) -> tuple[int, int] | None:
    """Returns the number of shards of a live object and of blocks in each, or None if it is not live."""
    volume, record = volumes.find(context, volume_id), OBJECTS.get(context.state, volume_id + object_id)
    if volume is None or volume.status >= VolumeStatus.DELETED or record is None:
        return None
    if not is_live(context, volume_id, record):
        return None
    return volume.erasure.total, proof.block_count(volume.erasure.shard_size(record.ciphertext_size))


def _draw(context: Context, node_id: NodeId, deadline: int) -> ShardChallenge | None:
    seed = keccak256(context.seed() + node_id)
    for _ in range(_DRAWS):
        seed = keccak256(seed)
        if (claim := claims.pick(context, node_id, seed)) is None:
            break
        volume_id, object_id, index = claim
        shape, record = _shape(context, volume_id, object_id), OBJECTS.get(context.state, volume_id + object_id)
        if shape and record:
            block = int.from_bytes(keccak256(seed + b"block")[:8]) % min(shape[1], _MAX_BLOCKS)
            return ShardChallenge(volume_id, object_id, index, block, record.proof_root, deadline)
        # A deleted volume still pays rent, and one that is being recovered has not yet said which objects are live.
        if not (record and is_live(context, volume_id, record)) and not volumes.is_recovering(context, volume_id):
            claims.drop(context, node_id, volume_id, object_id)
    return None


def issue(context: Context, _: bytes) -> None:
    deadline = context.height + context.parameters.por_response_window
    timers.schedule(context, timers.next_multiple(context, context.parameters.por_challenge_interval), Timer.CHALLENGE)
    if any(CHALLENGES.scan(context.state)):
        return
    for _, profile in list(RELAYS.scan(context.state)):
        if challenge := _draw(context, profile.node_id, deadline):
            CHALLENGES.put(context.state, profile.node_id, challenge)
            _ISSUED_AT.put(context.state, b"unanswered since", context.height)
            timers.schedule(context, deadline + 1, Timer.CHALLENGE_DEADLINE)


def _fail(context: Context, profile: RelayProfile, challenge: ShardChallenge, penalty: int, topic: str) -> None:
    node_id, known = profile.node_id, membership.account_of(context, profile.node_id)
    has_nothing_left = profile.stake_amount <= penalty and context.parameters.min_relay_stake > 0
    is_evicted = known.misses + 1 >= _MISSES_BEFORE_EVICTION or has_nothing_left
    taken = min(profile.stake_amount, penalty + is_evicted * context.parameters.relay_eviction_penalty)
    accounts.destroy(context, taken)
    profile = replace(profile, stake_amount=profile.stake_amount - taken, shards_lost=profile.shards_lost + 1)
    RELAYS.put(context.state, node_id, profile)
    membership.RELAY_ACCOUNTS.put(context.state, node_id, replace(known, misses=known.misses + 1))
    claims.drop(context, node_id, challenge.volume_id, challenge.object_id)
    events.emit(context, topic, node_id + challenge.object_id)
    if is_evicted:
        membership.mark_disabled(context, profile, is_evicted=True)


def answer(context: Context, sender: Address, request: AnswerChallenge) -> None:
    """Checks a proof. A false one is accepted and penalised, because a refused entry would change no state."""
    profile, challenge = operated(context, sender, request.node_id), CHALLENGES.get(context.state, request.node_id)
    if challenge is None or not context.height <= challenge.deadline == request.deadline:
        raise NotFoundError("that challenge is not open")
    CHALLENGES.delete(context.state, request.node_id)
    _ISSUED_AT.delete(context.state, b"unanswered since")
    if (shape := _shape(context, challenge.volume_id, challenge.object_id)) is None:
        return
    shard_root = proof.root_from_path(proof.leaf(request.block), challenge.block_index, shape[1], request.block_path)
    root = shard_root and proof.root_from_path(shard_root, challenge.shard_index, shape[0], request.shard_path)
    if root == challenge.proof_root:
        known = membership.account_of(context, request.node_id)
        membership.RELAY_ACCOUNTS.put(context.state, request.node_id, replace(known, misses=0))
    else:
        _fail(context, profile, challenge, context.parameters.por_fraud_penalty, "ras.por.fraud")


def close(context: Context, _: bytes) -> None:
    """Penalises overdue challenges, unless the object was released or no relay at all has reached the ledger."""
    overdue = [(NodeId(key), each) for key, each in CHALLENGES.scan(context.state) if each.deadline < context.height]
    since, profiles = _ISSUED_AT.get(context.state, b"unanswered since"), dict(RELAYS.scan(context.state))
    was_cut_off = since is not None and all(profile.last_heartbeat <= since for profile in profiles.values())
    for node_id, challenge in overdue:
        CHALLENGES.delete(context.state, node_id)
        if node_id in profiles and not was_cut_off and _shape(context, challenge.volume_id, challenge.object_id):
            _fail(context, profiles[node_id], challenge, context.parameters.por_miss_penalty, "ras.por.missed")


def duties(context: Context, node_id: NodeId) -> RelayDuties:
    profile, challenge = RELAYS.get(context.state, node_id), CHALLENGES.get(context.state, node_id)
    next_at = timers.next_multiple(context, context.parameters.por_challenge_interval)
    return RelayDuties(context.height, profile, membership.account_of(context, node_id), challenge, next_at)
