import random
from contextlib import suppress
from dataclasses import replace

import pytest

from cbfs.chain.jobs.records import JobState, Step
from cbfs.chain.jobs.runners import DeregisterRunner, RegisterRunner, RunnerHeartbeat
from cbfs.chain.jobs.specs import Bounds, Check, CheckKind, Mode, Verification
from cbfs.crypto.threshold.points import ScalarBytes
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, ConflictError, UnavailableError
from ledger.beacon import _STORED, KEY_FILE
from ledger.rules.jobs import records
from tests.support.market import BONDED, OFFER, VOTE, Market
from tests.support.supply import assert_conserved

pytestmark = pytest.mark.slow

MODES = (
    Verification(),
    BONDED,
    VOTE,
    Verification(Mode.DETERMINISTIC, 2, 1),
    Verification(Mode.STRUCTURED_MATCH, 12, 3, (Check(CheckKind.NUMERIC_TOLERANCE, ("0", "1")),)),
)
RESULTS = (*[b"[1]"] * 6, b"[2]", b"[1e999999999]", b"[" * 999, b"\xff")
BRISK = {"job_queue_blocks": 40, "job_retention": 30, "runner_jail_blocks": 10, "runner_unbond_period": 5}


def move(market, rng, job, outcomes):
    """One runner of the job takes its next step, or misbehaves."""
    seat = rng.choice([each for each in job.attempts[-1].seats if each.step < Step.REVEALED])
    runner, job_id, chance = market.parties[seat.runner], job.job_id, rng.random()
    if seat.step is Step.ASSIGNED:
        runner.accept(job_id)
    elif chance < 0.05:
        runner.send(runner.crash(job_id))
    elif seat.step is Step.ACCEPTED:
        outcomes[job_id, runner] = runner.outcome(job_id, rng.choice(RESULTS), chance < 0.9)
        runner.commit(job_id, outcomes[job_id, runner])
    elif chance < 0.15:
        runner.reveal(job_id, runner.outcome(job_id, b"changed"))
    else:
        (runner if chance < 0.6 else market.parties[job.attempts[-1].aggregator]).reveal(
            job_id, outcomes[job_id, runner]
        )


def operate(market, rng, outcomes):
    runner, chance = rng.choice(list(market.parties.values())), rng.random()
    unfinished = [job for job in market.rows(records.JOBS).values() if not job.has_ended]
    seated = [job for job in unfinished if job.state is not JobState.QUEUED]
    if chance < 0.08 or not unfinished:
        terms = {"max_price": rng.randrange(3000), "tip": rng.randrange(50), "timeout_blocks": rng.choice((0, 0, 3))}
        market.user.submit(verification=rng.choice(MODES), bounds=Bounds(1), **terms)
    elif chance < 0.1:
        market.user.cancel(rng.choice(unfinished).job_id)
    elif chance < 0.13:
        runner.send(rng.choice((DeregisterRunner(), RunnerHeartbeat(is_stopping=True))))
    elif chance < 0.35 or not seated:
        runner.send(RegisterRunner(12_000, replace(OFFER, max_concurrent=2, price=rng.randrange(99), max_job_value=99)))
    else:
        move(market, rng, rng.choice(seated), outcomes)


def assert_consistent(market):
    assert_conserved(market.node)
    jobs = market.rows(records.JOBS).values()
    active = [job for job in jobs if job.state in (JobState.RUNNING, JobState.REVEALING)]
    for runner in market.parties.values():
        seats = [seat for job in active if (seat := job.attempts[-1].seat_of(runner.address))]
        assert (runner.record.active_jobs, runner.record.bonded) == (len(seats), sum(seat.bond for seat in seats))
    assert set(market.rows(records.QUEUE).values()) == {job.job_id for job in jobs if job.state is JobState.QUEUED}


@pytest.mark.parametrize("seed", range(2))
def test_tokens_are_conserved_and_every_job_ends(tmp_path, monkeypatch, seed):
    rng, outcomes, ended = random.Random(seed), {}, {}
    # The draws follow from the beacon's key and the jobs' ids, so those come from the seed too.
    (tmp_path / KEY_FILE).write_bytes(_STORED.dump(ScalarBytes(b"\0" + rng.randbytes(30) + b"\0")))
    monkeypatch.setattr(Wallet, "random", classmethod(lambda cls: cls(rng.randbytes(32))))
    with Market(tmp_path, reveal_window_blocks=25, **BRISK) as market:
        for _ in range(5):
            market.party(10**6).send(RegisterRunner(12_000, OFFER))
        for turn in range(350):
            with suppress(AuthError, CapacityError, ConflictError, UnavailableError):
                operate(market, rng, outcomes)
            market.wait(rng.choice((0,) * 20 + (1, 2, 9)))
            if turn % 5 == 0:
                assert_consistent(market)
                ended |= {key: job.state for key, job in market.rows(records.JOBS).items() if job.has_ended}
        market.wait(1000)
        assert_consistent(market)
        for table in records.JOBS, records.ASSIGNMENTS, records.OUTCOMES, records.SEATED, records.IS_QUEUE_WOKEN:
            assert market.rows(table) == {}
        assert set(ended.values()) == {JobState.COMPLETED, JobState.FAILED}
