"""What the ledger expects of a relay besides heartbeats: proofs, and the reports that it is paid by."""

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
from relay.station import Station
from relay.upkeep import repair

log = logging.getLogger(__name__)
_LOOKS_IN_A_WINDOW = 5
_LEAST_PAUSE = 0.5
_MOST_VOLUMES_REPORTED = 2000


async def fetch_duties(station: Station) -> RelayDuties:
    return await station.ledger.get(RelayDuties, f"/ras/relays/{station.node_id}/duties")


async def keep_up_with_duties(station: Station) -> None:
    """Challenges come at known heights, so it looks often only while one could be open."""
    parameters = station.parameters
    while True:
        station.news, pause = trio.Event(), parameters.por_response_window / _LOOKS_IN_A_WINDOW
        try:
            duties = await fetch_duties(station)
            await see_to(station, duties)
            until_next = duties.next_challenge_at - duties.height
            issued_at = duties.next_challenge_at - parameters.por_challenge_interval
            is_open = issued_at > 0 and duties.height - issued_at < parameters.por_response_window
            pause = min(until_next + 1, pause if is_open else parameters.repair_check_interval)
        except (CbfsError, OSError, lmdb.Error) as error:
            log.warning("the relay could not see to its duties: %s", error)
        await trio.sleep(_LEAST_PAUSE)
        with trio.move_on_after(max(0, pause - _LEAST_PAUSE)):
            await station.news.wait()


async def see_to(station: Station, duties: RelayDuties) -> None:
    ledger, standing, node_id = station.ledger, duties.standing, station.node_id
    is_leaving = duties.profile is None or duties.profile.status is not RelayStatus.ACTIVE
    if is_leaving != station.is_leaving:
        station.is_leaving = is_leaving
        station.work_waiting.set()
    if duties.profile is None:
        return
    if duties.challenge and duties.height <= duties.challenge.deadline:
        await _answer(station, duties.challenge)
    if standing.claimable:
        await ledger.submit(ClaimSettlement(node_id))
    if standing.is_evicted:
        # It has paid for its fault, and what it lost has been rebuilt elsewhere.
        with suppress(ConflictError, CapacityError):
            await ledger.submit(ReinstateRelay(node_id))
            log.warning("the relay had been evicted for failing challenges, and has joined again")
    is_new_epoch = standing.transfers_reported_in != duties.height // station.parameters.rent_epoch
    if station.served and is_new_epoch and station.parameters.transfer_fee_per_gib:
        served = tuple(Served(*each) for each in station.served.most_common(_MOST_VOLUMES_REPORTED))
        station.served.clear()
        await ledger.submit(ReportTransfers(node_id, served))


async def _answer(station: Station, challenge: ShardChallenge) -> None:
    """It never sends a proof that it has not checked: a false one costs more than none."""
    volume_id, object_id, index = challenge.volume_id, challenge.object_id, challenge.shard_index
    record, holding = station.records.placement(volume_id, object_id), station.records.holding(volume_id, object_id)
    try:
        if record is None or index >= record.layout.erasure.total:
            raise IntegrityError("it has no record of the shard")
        shard = await station.on_disk(station.sound_shard, volume_id, record, index)
        roots = holding.roots if holding else ()
        if shard is None or not roots:
            shards = await repair.rebuild(station, volume_id, record)
            if shard is None:
                await repair.put_back(station, volume_id, record, index, shard := shards[index])
            roots = await station.on_disk(lambda: tuple(map(proof.shard_root, shards)))
        leaves = proof.leaves(shard)
        if (
            roots[index] != proof.root(leaves)
            or proof.root(roots) != challenge.proof_root
            or challenge.block_index >= len(leaves)
        ):
            raise IntegrityError("the shard is not what the commit anchored")
    except (IntegrityError, UnavailableError, CapacityError, OSError) as error:
        station.counts["challenges_failed"] += 1
        log.warning("the challenge of object %s cannot be met: %s", object_id, error)
        return
    start = challenge.block_index * proof.BLOCK_SIZE
    paths = proof.path(leaves, challenge.block_index), proof.path(roots, index)
    await station.ledger.submit(
        AnswerChallenge(station.node_id, challenge.deadline, shard[start : start + proof.BLOCK_SIZE], *paths)
    )
    station.counts["challenges_met"] += 1
