import math
import random
from bisect import bisect_right
from collections import Counter
from itertools import accumulate

import pytest

from cbfs.chain import beacon
from cbfs.chain.jobs import selection
from cbfs.chain.jobs.actors import Attestation, SubmitAttestation, TrustAttestor
from cbfs.chain.jobs.entitlements import Constraints, GrantEntitlement, RateLimit, pool_membership
from cbfs.chain.jobs.records import Candidate, Draw, JobState, SubmitJob
from cbfs.chain.jobs.runners import REPUTATION_UNIT, DeregisterRunner, RunnerHeartbeat
from cbfs.chain.jobs.specs import JobSpec, McpTask, Mode, Verification
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.signing import SigningKey
from cbfs.errors import InvalidError, UnavailableError
from cbfs.ids import Address, Digest, JobId
from ledger.beacon import PINNED_KEY
from tests.support.ledger import NETWORK
from tests.support.market import BONDED, FETCH, VOTE


def recomputed(job_id, draw, size):
    pool = sorted(draw.candidates, key=lambda each: bytes(each.address))
    mode = b"\0" if size == 1 else b"\1"
    seed = keccak256(
        b"cowboy-runner-select-v3:" + mode + keccak256(draw.beacon) + job_id + draw.height.to_bytes(8, "little")
    )
    drawn = []
    for turn in range(size):
        sums = list(accumulate(each.stake * max(100, math.isqrt(each.reputation // 100_000)) for each in pool))
        seed = keccak256(seed + turn.to_bytes(8, "little"))
        index = bisect_right(sums, int.from_bytes(seed, "little") % sums[-1])
        drawn.append(pool[index].address)
        pool[index] = pool[0]
        del pool[0]
    return drawn


def candidates_of(*pairs):
    return tuple(
        Candidate(Address(bytes([index]) * 20), stake, points * REPUTATION_UNIT)
        for index, (stake, points) in enumerate(pairs)
    )


def considered(market, **fields):
    job_id = market.user.submit(**fields)
    attempts = market.job(job_id).attempts
    market.user.cancel(job_id)
    return {market.parties[each.address] for attempt in attempts for each in attempt.draw.candidates}


@pytest.mark.parameters(reputation_half_life=3)
def test_anyone_can_recompute_a_draw_from_the_record(market):
    for index in range(6):
        market.hire(10_000 + 7000 * index)
    beacons = set()
    for wanted in Verification(), VOTE, Verification(Mode.MAJORITY_VOTE, 5, 4), Verification():
        market.wait(1)
        job_id = market.user.submit(verification=wanted)
        (attempt,) = market.job(job_id).attempts
        draw, key = attempt.draw, market.rows(PINNED_KEY)[b""]
        assert (draw.round, draw.height, len(draw.candidates)) == (market.node.position.index, market.seconds, 6)
        assert beacon.is_signed(NETWORK.chain_id, draw.round, beacon.Beacon(key, draw.beacon))
        assert [seat.runner for seat in attempt.seats] == recomputed(job_id, draw, wanted.runners)
        beacons.add(draw.beacon)
        market.finish(job_id, *[b"1"] * wanted.runners)
    assert len(beacons) == 4


@pytest.mark.parametrize("unit", [10_000, 2**63])
def test_chances_are_stake_times_the_root_of_reputation(unit):
    candidates = candidates_of((unit, 100), (2 * unit, 100), (unit, 25), (unit, 196), (unit, 0))
    rng, rounds, weights = random.Random(1), 3000, [1, 2, 0.5, 1.4, 0.1]
    draw = Draw(1, rng.randbytes(48), 1, candidates)
    wins = Counter(selection.select(JobId(rng.randbytes(32)), draw, 1)[0] for _ in range(rounds))
    expected = [rounds * each / sum(weights) for each in weights]
    # Chi-squared with four degrees of freedom passes 18.5 once in a thousand.
    assert sum((wins[each] - mean) ** 2 / mean for each, mean in zip(candidates, expected, strict=True)) < 18.5
    for size in range(1, 6):
        job_id = JobId(rng.randbytes(32))
        assert [each.address for each in selection.select(job_id, draw, size)] == recomputed(job_id, draw, size)


def test_the_aggregator_is_any_member_of_the_better_half():
    committee, rng = candidates_of((1, 50), (1, 90), (1, 60), (1, 70), (1, 80)), random.Random(2)
    chosen = Counter(selection.aggregator_of(JobId(rng.randbytes(32)), committee)[0] for _ in range(600))
    assert set(chosen) == {1, 3, 4}
    assert min(chosen.values()) > 160


def test_committee_sizes_match_the_specification():
    table = [(20, 40, 9), (50, 20, 9), (100, 5, 9), (100, 30, 9), (100, 100, 9), (8, 40, 9), (4, 50, 8), (3, 40, 8)]
    for active, percent, size in [*table, (0, 100, 3), (1, 100, 3), (2, 100, 3), (4, 100, 4), (5, 100, 5), (2, 0, 9)]:
        assert selection.committee_size(active, 100 * percent) == size
    assert (selection.concentration([5] * 4), selection.concentration([3, 1])) == (2500, 6250)
    assert selection.smoothed(1000, 5000) == 1500


@pytest.mark.parameters(committee_recompute_period=100)
def test_the_committee_is_sized_once_in_an_epoch_from_smoothed_concentration(market):
    def committee():
        job_id = market.user.submit(verification=Verification(Mode.MAJORITY_VOTE, 64, 64))
        market.user.cancel(job_id)
        return len(market.seated(job_id)), market.job(job_id).attempts[0].threshold

    for stake in 10**8, *[10_000] * 4:
        market.hire(stake)
    assert committee() == (5, 4)
    for _ in range(4):
        market.hire(10**8)
    assert committee() == (5, 4)
    market.wait(100)
    assert committee() == (8, 6)


def test_a_threshold_that_the_runners_cannot_reach_is_refused_at_once(market):
    for _ in range(3):
        market.hire()
    with pytest.raises(UnavailableError, match="needs 4 of the runners, and 3 of 3"):
        market.user.submit(verification=Verification(Mode.MAJORITY_VOTE, 5, 4))
    assert len(market.seated(market.user.submit(verification=Verification(Mode.MAJORITY_VOTE, 5, 3)))) == 3


def test_each_filter_removes_its_runner(market):
    full = market.hire(max_concurrent=1)
    assert market.seated(market.user.submit()) == [full]
    plain, dear, rich = market.hire(), market.hire(price=100), market.hire(30_000)
    tools, private = market.hire(capabilities=("mcp:files",)), market.hire(submitters=(market.user.address,))
    market.hire(submitters=(market.stranger.address,))
    market.hire().send(DeregisterRunner())
    market.hire().send(RunnerHeartbeat(is_stopping=True))
    assert considered(market, max_price=99) == {plain, rich, private}
    assert considered(market, max_price=100) == {plain, rich, private, dear}
    assert considered(market, max_price=299, verification=VOTE) == {plain, rich, private}
    assert considered(market, task=McpTask("files", "read")) == {tools}
    assert considered(market, max_price=20_000, verification=BONDED) == {rich}
    market.user.submit(max_price=20_000, verification=BONDED)
    assert considered(market, max_price=20_000, verification=BONDED) == set()
    key, enclave = SigningKey.random(), Verification(tee_required=True)
    attestation = Attestation(NETWORK.chain_id, plain.address, Digest.random(), market.clock() + 5000, key.public_key)
    market.treasury.send(TrustAttestor(key.public_key, True))
    plain.send(SubmitAttestation(attestation, key.sign(attestation.signing_bytes())))
    assert considered(market, verification=enclave) == {plain}
    market.wait(5)
    for fields in {"verification": enclave}, {"task": McpTask("other", "read")}:
        with pytest.raises(UnavailableError, match="0 of 9"):
            market.user.submit(**fields)


def test_a_pool_admits_its_members_within_the_terms_of_each(market):
    pool = market.user.address + b"trusted"
    trial, paced, _ = market.hire(), market.hire(), market.hire()
    market.user.send(GrantEntitlement(trial.address, pool_membership(pool), Constraints(max_uses=1)))
    assert considered(market, pool=pool) == {trial}
    with pytest.raises(UnavailableError, match="in its pool"):
        market.user.submit(pool=pool)
    terms = Constraints(valid_until=20, rate_limit=RateLimit(1, 10))
    market.user.send(GrantEntitlement(paced.address, pool_membership(pool), terms))
    assert [considered(market, pool=pool) for _ in range(2)] == [{paced}, set()]
    market.wait(20)
    assert considered(market, pool=pool) == {paced}
    market.wait(1)
    with pytest.raises(UnavailableError):
        market.user.submit(pool=pool)


def test_a_submitter_cannot_try_for_a_better_draw(market, monkeypatch):
    runner = market.hire(max_concurrent=1)
    requests = [SubmitJob(market.nonce(), market.actor, JobSpec(FETCH)) for _ in range(2)]
    with pytest.raises(InvalidError, match="on its own"):
        market.user.send(*requests)
    market.user.submit()
    with pytest.raises(InvalidError, match="on its own"):
        market.user.send(*requests)
    market.hire(price=5)
    market.hire(price=500)
    for place in range(2):
        monkeypatch.setattr(selection, "select", lambda _, draw, size, place=place: [draw.candidates[place]])
        job_id = market.user.submit(max_price=500)
        assert (market.job(job_id).state, market.job(job_id).escrow) == (JobState.RUNNING, 500)
    assert [each.record.active_jobs for each in market.parties.values()] == [runner.record.active_jobs] * 3
