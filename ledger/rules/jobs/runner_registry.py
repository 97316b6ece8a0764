"""The Runner Registry (0x01): stake, health and reputation."""

from dataclasses import replace

from cbfs.chain.jobs.runners import (
    REPUTATION_UNIT,
    DeregisterRunner,
    Health,
    ListedRunner,
    Offer,
    RegisterRunner,
    Runner,
)
from cbfs.database import Table
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Address
from ledger import text
from ledger.context import Context
from ledger.rules import accounts, events
from ledger.rules.jobs import records
from ledger.rules.relay_registry import check_endpoint

RUNNERS = Table[Runner]("runner", Runner)

_MIN_POINTS, _MAX_POINTS = 50, 200
_LN_2_IN_BILLIONTHS = 693_147_181
_FAILURES_BEFORE_JAIL = 3
_CRASH_WINDOW, _CRASHES_BEFORE_FLAG = 1000, 5
_MAX_LISTED, _MAX_CAPABILITY = 256, 256


def existing(context: Context, address: Address) -> Runner:
    if (runner := RUNNERS.get(context.state, address)) is None:
        raise AuthError("only a registered runner can do that")
    return runner


def save(context: Context, runner: Runner) -> None:
    RUNNERS.put(context.state, runner.address, runner)


def min_stake(context: Context, offer: Offer | None) -> int:
    return max(context.parameters.min_runner_stake, -(-3 * offer.max_job_value // 2) if offer else 0)


def _check_offer(context: Context, offer: Offer) -> None:
    check_endpoint(context, offer.endpoint)
    if max(len(offer.capabilities), len(offer.submitters or ())) > _MAX_LISTED:
        raise InvalidError(f"a runner may list {_MAX_LISTED} capabilities and {_MAX_LISTED} accounts")
    if not all(0 < len(name) <= _MAX_CAPABILITY and text.is_acceptable(context, name) for name in offer.capabilities):
        raise InvalidError(f"a capability is 1 to {_MAX_CAPABILITY} printable characters")
    if offer.price > offer.max_job_value:
        raise InvalidError("a runner's price cannot be more than the largest job that it stakes for")


def register(context: Context, sender: Address, request: RegisterRunner) -> None:
    old = RUNNERS.get(context.state, sender) or Runner(sender, 0)
    stake, offer = max(old.stake, request.stake), request.offer or old.offer
    if offer:
        _check_offer(context, offer)
    if stake < min_stake(context, offer):
        raise InvalidError(f"this runner must stake at least {min_stake(context, offer)} CBY")
    accounts.debit(context, sender, stake - old.stake)
    save(context, replace(old, stake=stake, offer=offer, leaving_since=None))
    if request.offer:
        record_heartbeat(context, sender)


def record_heartbeat(context: Context, address: Address) -> None:
    """Records a heartbeat. A runner whose jail term is over is released, with a low reputation."""
    runner = replace(existing(context, address), last_heartbeat=context.height, is_stopped=False)
    if runner.jailed_until is not None and context.height >= runner.jailed_until:
        known = sorted(each.reputation for _, each in RUNNERS.scan(context.state) if each.offer)
        tenth_of_median = known[len(known) // 2] // 10 if known else 0
        reputation = max(tenth_of_median, _MIN_POINTS * REPUTATION_UNIT)
        runner = replace(runner, jailed_until=None, failures=0, reputation=reputation)
    save(context, runner)
    records.wake_queue(context)


def deregister(context: Context, sender: Address, _: DeregisterRunner) -> None:
    """Starts unbonding, or returns the stake. The record stays, so that registering again keeps a bad reputation."""
    runner = existing(context, sender)
    if runner.leaving_since is None:
        save(context, replace(runner, leaving_since=context.height))
        return
    left = runner.leaving_since + context.parameters.runner_unbond_period - context.height
    if left > 0 or runner.active_jobs:
        raise ConflictError(f"the stake is bonded for {max(0, left)} more blocks, and until the runner's jobs end")
    accounts.credit(context, sender, runner.stake)
    save(context, replace(runner, stake=0, offer=None))


def is_silent(context: Context, runner: Runner) -> bool:
    return runner.is_stopped or context.height > runner.last_heartbeat + context.parameters.runner_heartbeat_timeout


def health(context: Context, runner: Runner) -> Health:
    if runner.leaving_since is not None:
        return Health.LEAVING
    if is_silent(context, runner):
        return Health.SILENT
    if runner.jailed_until is not None or runner.points < _MIN_POINTS:
        return Health.JAILED
    return Health.UNDERSTAKED if runner.stake < min_stake(context, runner.offer) else Health.HEALTHY


def listing(context: Context) -> tuple[ListedRunner, ...]:
    """Returns the runners that have an offer, in order of address."""
    serving = (runner for _, runner in RUNNERS.scan(context.state) if runner.offer)
    return tuple(ListedRunner(each, health(context, each), _is_flagged(context, each)) for each in serving)


def _is_flagged(context: Context, runner: Runner) -> bool:
    return sum(context.height - height < _CRASH_WINDOW for height in runner.crashes) >= _CRASHES_BEFORE_FLAG


def note_crash(context: Context, address: Address) -> None:
    runner = existing(context, address)
    save(context, replace(runner, crashes=(*runner.crashes, context.height)[-_CRASHES_BEFORE_FLAG:]))


def moved_towards(reputation: int, score: int, half_life: int) -> int:
    """One step of the moving average, whose weight is ln 2 over the half-life."""
    step = (score * REPUTATION_UNIT - reputation) * _LN_2_IN_BILLIONTHS // (half_life * 10**9)
    return max(0, min(reputation + step, _MAX_POINTS * REPUTATION_UNIT))


def score(context: Context, address: Address, points: int) -> None:
    runner = existing(context, address)
    reputation = moved_towards(runner.reputation, points, context.parameters.reputation_half_life)
    _save_or_jail(context, replace(runner, reputation=reputation, failures=0 if points else runner.failures + 1))


def _save_or_jail(context: Context, runner: Runner) -> None:
    """Saves the runner, jailed if need be. Below the minimum reputation it gets no jobs, and only jail resets that."""
    if runner.jailed_until is None and (runner.failures >= _FAILURES_BEFORE_JAIL or runner.points < _MIN_POINTS):
        runner = replace(runner, jailed_until=context.height + context.parameters.runner_jail_blocks)
        events.emit(context, "runner.jailed", runner.address)
    save(context, runner)


def take_stake(context: Context, address: Address, amount: int) -> None:
    runner = existing(context, address)
    accounts.destroy(context, taken := min(amount, runner.stake))
    save(context, replace(runner, stake=runner.stake - taken))


def slash_for_withholding(context: Context, address: Address) -> None:
    """Penalises a runner that committed to a result and then withheld or changed it."""
    parameters, stake = context.parameters, existing(context, address).stake
    penalty = min(stake * parameters.non_reveal_slash_bps // 10_000, parameters.max_non_reveal_slash)
    take_stake(context, address, penalty)
    _save_or_jail(context, replace(existing(context, address), reputation=0))
