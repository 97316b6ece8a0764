import math
from dataclasses import replace

import pytest

from cbfs.chain.jobs.records import JobState
from cbfs.chain.jobs.runners import REPUTATION_UNIT, DeregisterRunner, Health, RegisterRunner, RunnerHeartbeat
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError
from ledger.rules.jobs.runner_registry import listing, moved_towards
from tests.support.market import OFFER


def test_the_stake_floor_follows_the_largest_job(market):
    runner, large = market.party(20_000), replace(OFFER, max_job_value=10_001)
    for request, message in [
        (RegisterRunner(9999, OFFER), "at least 10000"),
        (RegisterRunner(15_001, large), "at least 15002"),
        (RegisterRunner(10_000, replace(OFFER, price=1)), "price"),
        (RegisterRunner(10_000, replace(OFFER, capabilities=("a\n",))), "printable"),
        (RegisterRunner(10_000, replace(OFFER, capabilities=("a",) * 257)), "256"),
    ]:
        with pytest.raises(InvalidError, match=message):
            runner.send(request)
    with pytest.raises(CapacityError):
        runner.send(RegisterRunner(20_001, OFFER))
    with pytest.raises(AuthError):
        runner.beat()
    runner.send(RegisterRunner(10_000, OFFER), RegisterRunner(15_002, large), RegisterRunner(0))
    assert (runner.record.stake, runner.record.offer, runner.balance) == (15_002, large, 4998)


@pytest.mark.parameters(runner_heartbeat_timeout=30)
def test_health_follows_heartbeats(market):
    runner = market.hire()
    market.wait(30)
    assert runner.health is Health.HEALTHY
    market.wait(1)
    assert runner.health is Health.SILENT
    runner.beat()
    assert runner.health is Health.HEALTHY
    runner.send(RunnerHeartbeat(is_stopping=True))
    assert runner.health is Health.SILENT


@pytest.mark.parameters(runner_unbond_period=50)
def test_a_stake_returns_after_the_unbonding_period_and_the_last_job(market):
    busy = market.hire()
    busy.accept(job_id := market.user.submit())
    idle = market.hire()
    for runner in busy, idle:
        runner.send(DeregisterRunner())
    market.wait(49)
    with pytest.raises(ConflictError, match="1 more"):
        idle.send(DeregisterRunner())
    market.wait(1)
    idle.send(DeregisterRunner())
    with pytest.raises(ConflictError):
        busy.send(DeregisterRunner())
    market.user.cancel(job_id)
    busy.send(DeregisterRunner(), DeregisterRunner())
    assert (idle.balance, busy.balance, market.read(listing)) == (10_000, 10_000, ())


def test_reputation_halves_its_distance_in_a_half_life():
    reputation = 50 * REPUTATION_UNIT
    for _ in range(2000):
        reputation = moved_towards(reputation, 100, 2000)
    assert reputation / REPUTATION_UNIT == pytest.approx(75, abs=0.01)
    assert moved_towards(0, 100, 1_209_600) == int(100 * REPUTATION_UNIT * math.log(2) / 1_209_600)


@pytest.mark.parameters(max_job_reselections=0, runner_jail_blocks=40)
def test_three_failures_in_a_row_jail_a_runner_until_a_later_heartbeat(market):
    runner = market.hire()

    def ignore(jobs):
        for _ in range(jobs):
            market.user.submit()
        market.wait(16)

    ignore(2)
    market.finish(market.user.submit())
    ignore(2)
    assert runner.health is Health.HEALTHY
    ignore(1)
    waiting = market.user.submit()
    market.wait(39)
    runner.send(DeregisterRunner(), RegisterRunner(10_000, OFFER), RunnerHeartbeat())
    market.wait(1)
    assert (runner.health, market.job(waiting).state) == (Health.JAILED, JobState.QUEUED)
    runner.beat()
    market.wait()
    assert (runner.record.reputation, market.seated(waiting)) == (50 * REPUTATION_UNIT, [runner])


@pytest.mark.parameters(reputation_half_life=10)
def test_a_reputation_under_fifty_is_jailed_at_once(market):
    runner = market.hire()
    market.user.submit()
    market.wait(16)
    assert (runner.record.points, runner.record.failures, runner.health) == (47, 1, Health.JAILED)
