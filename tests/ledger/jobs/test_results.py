import pytest

from cbfs import tags
from cbfs.chain.jobs.records import EndJob, JobState, Outcome, Step
from cbfs.chain.jobs.runners import REPUTATION_UNIT, Health
from cbfs.chain.jobs.specs import Check, CheckKind, Mode, ResultSchema, Verification
from cbfs.chain.signed import Signed
from cbfs.errors import AuthError, ConflictError, InvalidError
from ledger.rules.jobs.runner_registry import listing
from tests.support.market import BONDED, VOTE
from tests.support.supply import holdings


def vote(market, stake=10_000, **fields):
    """The job, and its runners with the aggregator first."""
    for _ in range(3):
        market.hire(stake, price=1000)
    job_id = market.user.submit(max_price=5000, verification=VOTE, **fields)
    aggregator = market.job(job_id).attempts[0].aggregator
    return job_id, sorted(market.seated(job_id), key=lambda each: each.address != aggregator)


def test_the_price_and_tip_are_split_and_the_rest_returned(market):
    runner, funds, treasury = market.hire(price=900), market.user.balance, market.treasury.balance
    job_id = market.user.submit(max_price=5000, tip=100)
    assert market.user.balance == funds - 5100
    job = market.finish(job_id, b'{"a":1}')
    assert (job.state, job.result, job.paid, market.user.balance) == (
        JobState.COMPLETED,
        b'{"a":1}',
        1000,
        funds - 1000,
    )
    assert (runner.balance, holdings(market.node)["burned"], market.treasury.balance - treasury) == (890, 100, 10)


def test_an_aggregator_earns_its_bonus_and_a_dissenter_nothing(market):
    job_id, runners = vote(market)
    outcomes = [each.work(job_id, data) for each, data in zip(runners, (b"1", b"1", b"2"), strict=True)]
    runners[0].reveal(job_id, *outcomes, outcomes[0])
    assert [each.balance for each in runners] == [875 + 30, 875, 0]
    first, second, third = (each.record.reputation for each in runners)
    assert first > second > 50 * REPUTATION_UNIT > third
    assert (market.job(job_id).result, market.job(job_id).paid) == (b"1", 2000)


def test_runners_reveal_for_themselves_when_the_aggregator_does_not(market):
    job_id, runners = vote(market, 10**6)
    outcomes = [each.work(job_id) for each in runners]
    for runner, outcome in zip(runners[1:], outcomes[1:], strict=True):
        runner.reveal(job_id, outcome)
    market.wait(60)
    assert market.job(job_id).state is JobState.REVEALING
    market.wait(1)
    assert (market.job(job_id).state, [each.balance for each in runners]) == (JobState.COMPLETED, [0, 890, 890])
    assert (runners[0].record.stake, runners[0].record.reputation, runners[0].health) == (900_000, 0, Health.JAILED)


def test_an_outcome_cannot_be_copied_replayed_or_changed(market):
    job_id, (aggregator, honest, copier) = vote(market)
    real = honest.work(job_id)
    with pytest.raises(ConflictError):
        honest.reveal(job_id, real)
    with pytest.raises(ConflictError):
        honest.commit(job_id, real)
    with pytest.raises(ConflictError):
        copier.commit(job_id, real)
    with pytest.raises(AuthError):
        market.hire().accept(job_id)
    own = aggregator.work(job_id)
    copier.accept(job_id)
    copier.commit(job_id, real)
    other_job = market.user.submit()
    for sender, outcome in [
        (copier, real),
        (aggregator, honest.outcome(job_id, b"2")),
        (honest, honest.outcome(other_job)),
        (honest, Signed.by(honest.wallet, tags.JOB_OUTCOME, Outcome(job_id, 1, True, b"1"))),
        (honest, Signed(real.body, b"")),
        (market.user, market.user.outcome(job_id)),
    ]:
        with pytest.raises(AuthError):
            sender.reveal(job_id, outcome)
    copier.reveal(job_id, copier.outcome(job_id))
    aggregator.reveal(job_id, real, own)
    assert (market.job(job_id).state, copier.record.stake, copier.balance) == (JobState.COMPLETED, 7500, 0)
    assert honest.record.stake == 10_000


def test_a_crash_attested_in_time_is_not_slashed(market):
    job_id, (prompt, late, honest) = vote(market)
    *_, outcome = (each.work(job_id) for each in (prompt, late, honest))
    honest.reveal(job_id, outcome)
    market.wait(50)
    with pytest.raises(AuthError):
        market.stranger.send(market.stranger.crash(job_id))
    market.stranger.send(attestation := prompt.crash(job_id))
    with pytest.raises(ConflictError):
        market.stranger.send(attestation)
    market.wait(1)
    with pytest.raises(ConflictError, match="too late"):
        late.send(late.crash(job_id))
    market.wait(10)
    assert [(each.record.stake, each.record.failures) for each in (prompt, late)] == [(10_000, 1), (7500, 1)]
    assert (market.job(job_id).state, honest.balance) == (JobState.QUEUED, 0)
    market.hire()
    market.hire()
    market.wait()
    assert market.finish(job_id, b"2", b"2", b"2").result == b"2"


@pytest.mark.parameters(max_job_reselections=0)
def test_five_crashes_in_a_thousand_blocks_flag_a_runner(market):
    runner = market.hire()
    job_ids = [market.user.submit(verification=BONDED) for _ in range(5)]
    for job_id in job_ids:
        assert not market.read(listing)[0].is_flagged
        runner.accept(job_id)
        runner.send(runner.crash(job_id))
    assert (market.read(listing)[0].is_flagged, runner.record.stake) == (True, 10_000)
    market.wait(1000)
    assert not market.read(listing)[0].is_flagged


def test_a_failed_outcome_is_unpaid_and_its_reason_is_safe_to_print(market):
    runner, funds = market.hire(price=100), market.user.balance
    for data, reason in (b"no\x1b[2J\xff", "no\\x1b[2J\\xff"), (b"", "its runner gave no reason"):
        job_id = market.user.submit(max_price=100, verification=BONDED)
        runner.reveal(job_id, runner.work(job_id, data, succeeded=False))
        assert (market.job(job_id).state, market.job(job_id).reason) == (JobState.FAILED, reason)
    assert (market.user.balance, runner.balance, runner.record.stake) == (funds, 0, 10_000)


def test_a_bond_is_lost_on_a_result_that_breaks_the_schema(market):
    runner = market.hire(20_000)
    impossible = Verification(Mode.ECONOMIC_BOND, checks=(Check(CheckKind.NUMERIC_RANGE, ("a", "5", "6")),))
    for wanted, form, data, state, loss in [
        (BONDED, "json", b"1" * 256, JobState.COMPLETED, 0),
        (BONDED, "binary", b"\xff", JobState.COMPLETED, 0),
        (BONDED, "json", b"1" * 257, JobState.FAILED, 300),
        (BONDED, "json", b"{", JobState.FAILED, 300),
        (Verification(), "json", b"{", JobState.FAILED, 0),
        (impossible, "json", b'{"a":1}', JobState.FAILED, 0),
    ]:
        stake = runner.record.stake
        job_id = market.user.submit(max_price=200, verification=wanted, result_schema=ResultSchema(256, 0, form))
        assert (market.finish(job_id, data).state, stake - runner.record.stake) == (state, loss)


def test_a_job_without_agreement_pays_nobody(market):
    runners = [market.hire(price=10) for _ in range(3)]
    same = Verification(Mode.DETERMINISTIC, 3, 2)
    matched = Verification(Mode.STRUCTURED_MATCH, 3, 3, (Check(CheckKind.STRUCTURED_MATCH, ("0",)),))
    cases = [(VOTE, b"[3]", "0 of 3"), (same, b"[1]", "0 of 3"), (matched, b"[1,0]", "2 of 3")]
    for wanted, last, reason in cases:
        job = market.finish(market.user.submit(max_price=30, verification=wanted), b"[1]", b"[2]", last)
        assert f"{reason} results passed {wanted.mode.label}" in job.reason
    assert {(each.balance, each.record.failures) for each in runners} == {(0, 0)}
    for wanted in same, matched:
        job_id = market.user.submit(max_price=30, verification=wanted)
        assert (market.finish(job_id, *[b"[1]"] * 3).paid, market.steps(job_id)) == (30, [Step.AGREED] * 3)


def test_a_cancelled_job_pays_those_that_had_begun(market):
    job_id, runners = vote(market)
    runners[0].accept(job_id)
    runners[1].work(job_id)
    with pytest.raises(AuthError):
        runners[0].cancel(job_id)
    with pytest.raises(InvalidError):
        market.user.send(EndJob(job_id, "", b"forged"))
    market.user.send(EndJob(job_id, "stop\x1b[2J"))
    assert ([each.balance for each in runners], market.job(job_id).reason) == ([890, 890, 0], "stop\\x1b[2J")
