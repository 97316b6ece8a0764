"""Ends attempts and jobs: frees their runners, revokes their tokens, and pays out or refunds the escrow."""

from collections.abc import Sequence
from dataclasses import replace

from cbfs.chain.jobs.records import Former, Job, JobState, Seat, Step, token_id_of
from cbfs.chain.jobs.selection import BASIS_POINTS
from cbfs.database import ordinal
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts
from ledger.rules.jobs import records, runner_registry
from ledger.rules.retention import PINS
from ledger.rules.runner_tokens import TOKENS, WRITERS


def revoke_access(context: Context, job: Job, runner: Address) -> None:
    """Revokes a runner's access to the job's volumes and keys."""
    for index in range(len(job.attachments)):
        TOKENS.delete(context.state, token_id_of(job.job_id, len(job.attempts) - 1, runner, index))
    if (old := records.ASSIGNMENTS.get(context.state, job.job_id)) and runner in old.runners:
        others = tuple(each for each in old.runners if each != runner)
        new = replace(old, runners=others, former=(*old.former, Former(runner, context.height)))
        records.ASSIGNMENTS.put(context.state, job.job_id, new)


def close_attempt(context: Context, job: Job) -> None:
    if job.state not in (JobState.RUNNING, JobState.REVEALING):
        return
    for seat in job.attempts[-1].seats:
        revoke_access(context, job, seat.runner)
        if job.spec:
            runner = runner_registry.existing(context, seat.runner)
            freed = replace(runner, active_jobs=runner.active_jobs - 1, bonded=runner.bonded - seat.bond)
            runner_registry.save(context, freed)
            records.SEATED.delete(context.state, seat.runner + job.job_id)
    records.OUTCOMES.clear(context.state, job.job_id)
    records.wake_queue(context)


def _pay(context: Context, job: Job, seats: Sequence[Seat]) -> int:
    """The aggregator's bonus comes out of the runners' share. What does not divide is burned."""
    parameters, aggregator = context.parameters, job.attempts[-1].aggregator
    prices = sum(seat.price for seat in seats)
    gross = min(job.escrow, prices + (job.spec.tip if job.spec else 0))
    treasury = gross * parameters.job_treasury_bps // BASIS_POINTS if context.governor else 0
    shared = max(0, gross - treasury - gross * parameters.job_burn_bps // BASIS_POINTS)
    has_aggregated = job.attempts[-1].was_aggregated and any(seat.runner == aggregator for seat in seats)
    bonus = min(shared, gross * parameters.aggregator_bonus_bps // BASIS_POINTS) if has_aggregated else 0
    amounts = [(shared - bonus) * (seat.price if prices else 1) // (prices or len(seats)) for seat in seats]
    for seat, amount in zip(seats, amounts, strict=True):
        accounts.credit(context, seat.runner, amount + bonus * (seat.runner == aggregator))
    if context.governor:
        accounts.credit(context, context.governor, treasury)
    accounts.destroy(context, gross - treasury - bonus - sum(amounts))
    return gross


def end(context: Context, job: Job, *, result: bytes = b"", reason: str = "", earned: Sequence[Seat] = ()) -> Job:
    close_attempt(context, job)
    paid = _pay(context, job, earned) if earned else 0
    accounts.credit(context, job.submitter, job.escrow - paid)
    for attachment in job.attachments:
        WRITERS.clear(context.state, attachment.volume_id + job.job_id)
    records.count_open(context, job.submitter, -1)
    job = replace(job, escrow=0, paid=paid, result=result, reason=reason)
    state = JobState.FAILED if reason else JobState.COMPLETED
    return records.enter(context, job, state, context.parameters.job_retention)


def cancel(context: Context, job: Job, reason: str) -> Job:
    """Fails the job for a reason that the ledger cannot check, so the runners that have started are paid."""
    seats = job.attempts[-1].seats if job.spec and job.state is not JobState.QUEUED else ()
    begun = [seat for seat in seats if Step.ACCEPTED <= seat.step <= Step.REVEALED]
    return end(context, job, reason=reason, earned=begun)


def forget(context: Context, job: Job) -> None:
    for attachment in job.attachments:
        PINS.delete(context.state, attachment.volume_id + ordinal(attachment.base_commit) + job.job_id)
    records.ASSIGNMENTS.delete(context.state, job.job_id)
    records.forget(context, job)
