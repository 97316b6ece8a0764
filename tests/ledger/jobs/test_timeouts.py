import pytest

from cbfs.chain.jobs.records import AcceptJob, JobState, Step
from cbfs.chain.jobs.runners import REPUTATION_UNIT, RunnerHeartbeat
from cbfs.chain.jobs.specs import Bounds
from cbfs.errors import AuthError, ConflictError, NotFoundError
from ledger.rules.jobs.records import ASSIGNMENTS
from tests.support.market import BONDED


def test_a_job_goes_to_new_runners_three_times_and_then_names_them(market):
    runners, funds = [market.hire() for _ in range(5)], market.user.balance
    job_id, tried = market.user.submit(max_price=100, verification=BONDED), []
    for attempt in range(4):
        market.wait(15)
        assert (len(market.job(job_id).attempts), market.steps(job_id)) == (attempt + 1, [Step.ASSIGNED])
        tried += market.seated(job_id)
        market.wait(1)
        with pytest.raises(AuthError):
            tried[-1].send(AcceptJob(job_id, attempt, ()))
    job = market.job(job_id)
    assert (job.state, len(set(tried)), market.user.balance) == (JobState.FAILED, 4, funds)
    assert len({attempt.draw.beacon for attempt in job.attempts}) == 4
    for runner in runners:
        assert (str(runner.address) in job.reason) == (runner in tried) == bool(runner.record.failures)
        assert (runner.record.stake, runner.record.bonded, runner.record.active_jobs) == (10_000, 0, 0)


@pytest.mark.parameters(runner_heartbeat_timeout=30)
def test_a_silent_runner_loses_its_job_and_its_bond(market):
    dead = market.hire()
    dead.accept(job_id := market.user.submit(max_price=1000, verification=BONDED))
    market.wait(20)
    dead.beat()
    market.wait(30)
    spare = market.hire()
    assert market.seated(job_id) == [dead]
    market.wait(1)
    assert (market.seated(job_id), dead.record.stake) == ([spare], 8500)
    assignment = market.rows(ASSIGNMENTS)[job_id]
    assert [assignment.includes(each.address, 52) for each in (dead, spare)] == [False, True]
    assert market.finish(job_id).state is JobState.COMPLETED


def test_a_runner_that_overruns_gets_the_job_again_only_once_heard_from(market):
    runner = market.hire(20_000)
    runner.accept(job_id := market.user.submit(bounds=Bounds(10), verification=BONDED))
    market.wait(130)
    assert market.steps(job_id) == [Step.ACCEPTED]
    market.wait(1)
    assert (market.job(job_id).state, runner.record.stake, runner.record.failures) == (JobState.QUEUED, 19_900, 1)
    runner.beat()
    market.wait()
    assert market.finish(job_id).state is JobState.COMPLETED


def test_a_deadline_too_short_for_the_work_costs_the_runner_nothing(market):
    runner = market.hire()
    job_ids = [market.user.submit(max_price=1000, verification=BONDED, timeout_blocks=1) for _ in range(3)]
    runner.accept(job_ids[0])
    market.wait(2)
    assert [market.steps(each) for each in job_ids] == [[Step.TIMED_OUT]] * 3
    record = runner.record
    assert (record.stake, record.reputation, record.jailed_until) == (10_000, 50 * REPUTATION_UNIT, None)


def test_a_stopping_runner_hands_its_jobs_on_at_once(market):
    runner = market.hire()
    runner.accept(job_id := market.user.submit())
    spare = market.hire()
    runner.send(RunnerHeartbeat(is_stopping=True))
    market.wait()
    assert (market.seated(job_id), runner.record.failures, runner.record.active_jobs) == ([spare], 0, 0)


@pytest.mark.parameters(job_queue_blocks=10, job_retention=20)
def test_the_queue_is_served_oldest_first_and_does_not_wait_for_ever(market):
    runner, funds = market.hire(max_concurrent=1), market.user.balance
    first, second, third = (market.user.submit(max_price=5) for _ in range(3))
    with pytest.raises(AuthError):
        runner.accept(second)
    market.finish(first)
    latecomer = market.user.submit()
    market.wait(10)
    states = [market.job(each).state for each in (second, third, latecomer)]
    assert states == [JobState.RUNNING, JobState.QUEUED, JobState.QUEUED]
    market.finish(second)
    market.wait()
    market.wait(1)
    assert (market.seated(third), market.job(latecomer).reason) == ([runner], "no runner was free to take it")
    market.finish(third)
    with pytest.raises(ConflictError):
        market.user.cancel(third)
    market.wait(21)
    with pytest.raises(NotFoundError):
        market.job(third)
    assert (market.user.balance, market.rows(ASSIGNMENTS)) == (funds, {})
