"""Polls the ledger for a relay's duties: answering storage challenges, collecting its pay, and reporting transfers."""

import logging
from contextlib import suppress

import lmdb
import trio

from cbfs.chain.custody import (
    AnswerChallenge,
    ClaimSettlement,
    ReinstateRelay,
    RelayDuties,
    ReportTransfers,
    Served,
    ShardChallenge,
)
from cbfs.chain.records import RelayStatus
from cbfs.errors import CapacityError, CbfsError, ConflictError, IntegrityError, UnavailableError
from cbfs.objects import proof
from relay.context import RelayContext
from relay.upkeep import repair

log = logging.getLogger(__name__)
_POLLS_PER_WINDOW = 5
_MIN_PAUSE = 0.5
_MAX_VOLUMES_REPORTED = 2000


async def fetch_duties(context: RelayContext) -> RelayDuties:
    return await context.ledger.get(RelayDuties, f"/ras/relays/{context.node_id}/duties")


async def poll_duties(context: RelayContext) -> None:
    """Runs for ever. Challenges are issued at known heights, so it polls often only while one could be open."""
    parameters = context.parameters
    while True:
        context.poll_now, pause = trio.Event(), parameters.por_response_window / _POLLS_PER_WINDOW
        try:
            duties = await fetch_duties(context)
            await perform_duties(context, duties)
            until_next = duties.next_challenge_at - duties.height
            issued_at = duties.next_challenge_at - parameters.por_challenge_interval
            is_open = issued_at > 0 and duties.height - issued_at < parameters.por_response_window
            pause = min(until_next + 1, pause if is_open else parameters.repair_check_interval)
        except (CbfsError, OSError, lmdb.Error) as error:
            log.warning("the relay could not answer challenges or collect its pay: %s", error)
        await trio.sleep(_MIN_PAUSE)
        with trio.move_on_after(max(0, pause - _MIN_PAUSE)):
            await context.poll_now.wait()


async def perform_duties(context: RelayContext, duties: RelayDuties) -> None:
    ledger, account, node_id = context.ledger, duties.account, context.node_id
    is_leaving = duties.profile is None or duties.profile.status is not RelayStatus.ACTIVE
    if is_leaving != context.is_leaving:
        context.is_leaving = is_leaving
        context.work_waiting.set()
    if duties.profile is None:
        return
    if duties.challenge and duties.height <= duties.challenge.deadline:
        await _answer(context, duties.challenge)
    if account.claimable:
        await ledger.submit(ClaimSettlement(node_id))
    if account.is_evicted:
        # The penalty has been paid, and the shards that it lost have been rebuilt elsewhere.
        with suppress(ConflictError, CapacityError):
            await ledger.submit(ReinstateRelay(node_id))
            log.warning("the relay had been evicted for failing challenges, and has joined again")
    is_new_epoch = account.transfers_reported_in != duties.height // context.parameters.rent_epoch
    if context.served and is_new_epoch and context.parameters.transfer_fee_per_gib:
        served = tuple(Served(*each) for each in context.served.most_common(_MAX_VOLUMES_REPORTED))
        context.served.clear()
        await ledger.submit(ReportTransfers(node_id, served))


async def _answer(context: RelayContext, challenge: ShardChallenge) -> None:
    """Checks the proof before sending it, because a false proof is penalised more than a missing one."""
    volume_id, object_id, index = challenge.volume_id, challenge.object_id, challenge.shard_index
    record, holding = context.records.placement(volume_id, object_id), context.records.holding(volume_id, object_id)
    try:
        if record is None or index >= record.layout.erasure.total:
            raise IntegrityError("it has no record of the shard")
        shard = await context.on_disk(context.verified_shard, volume_id, record, index)
        roots = holding.roots if holding else ()
        if shard is None or not roots:
            shards = await repair.rebuild(context, volume_id, record)
            if shard is None:
                await repair.restore_shard(context, volume_id, record, index, shard := shards[index])
            roots = await repair.roots_of(context, shards)
        leaves = proof.leaves(shard)
        is_anchored = roots[index] == proof.root(leaves) and proof.root(roots) == challenge.proof_root
        if not is_anchored or challenge.block_index >= len(leaves):
            raise IntegrityError("the shard is not what the commit anchored")
    except (IntegrityError, UnavailableError, CapacityError, OSError) as error:
        context.counts["challenges_failed"] += 1
        log.warning("the challenge of object %s cannot be answered: %s", object_id, error)
        return
    start = challenge.block_index * proof.BLOCK_SIZE
    paths = proof.path(leaves, challenge.block_index), proof.path(roots, index)
    block = shard[start : start + proof.BLOCK_SIZE]
    await context.ledger.submit(AnswerChallenge(context.node_id, challenge.deadline, block, *paths))
    context.counts["challenges_met"] += 1
