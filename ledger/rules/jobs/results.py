"""The Result Verifier (0x03), first part: committing to results, revealing them, and reporting a crash."""

from dataclasses import replace

from cbfs import tags
from cbfs.chain.jobs.records import (
    AttestCrash,
    CommitResult,
    Crash,
    JobState,
    Outcome,
    RevealResults,
    Step,
    commitment_to,
)
from cbfs.codec import decode
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules.jobs import progress, records, runner_registry


def commit(context: Context, sender: Address, request: CommitResult) -> None:
    job, seat = progress.seat_at(context, request.job_id, request.attempt, sender, Step.ACCEPTED)
    if job.spec is None:
        raise InvalidError("a local job has no result to verify")
    seat = replace(seat, step=Step.COMMITTED, commitment=request.commitment)
    progress.advance(context, records.with_seat(job, seat))


def reveal(context: Context, sender: Address, request: RevealResults) -> None:
    """Records outcomes, once every runner has committed. One that is already revealed is skipped."""
    job = records.existing(context, request.job_id)
    if job.state is not JobState.REVEALING:
        raise ConflictError(f"job {job.short} is not waiting for results to be revealed")
    for signed in request.outcomes:
        outcome, runner = decode(Outcome, signed.body), signed.signer(tags.JOB_OUTCOME)
        attempt = job.attempts[-1]
        seat = attempt.seat_of(runner) if runner else None
        if seat is None or (outcome.job_id, outcome.attempt) != (job.job_id, len(job.attempts) - 1):
            raise AuthError("an outcome is not signed by a runner of this attempt at this job")
        if sender not in (seat.runner, attempt.aggregator):
            raise AuthError("only the aggregator can reveal another runner's outcome")
        if seat.step is not Step.COMMITTED:
            continue
        if commitment_to(signed) != seat.commitment:
            if sender != seat.runner:
                raise AuthError("an outcome is not the one that its runner committed to")
            job = progress.drop(context, job, seat, Step.SLASHED)
            continue
        records.OUTCOMES.put(context.state, job.job_id + seat.runner, outcome)
        if sender != seat.runner:
            job = replace(job, attempts=(*job.attempts[:-1], replace(attempt, was_aggregated=True)))
        job = records.with_seat(job, replace(seat, step=Step.REVEALED))
    progress.advance(context, job)


def attest_crash(context: Context, _: Address, request: AttestCrash) -> None:
    """Excuses a crashed runner. The time limit runs from the start of reveals, since others may commit much later."""
    crash, runner = decode(Crash, request.crash.body), request.crash.signer(tags.JOB_CRASH)
    if runner is None:
        raise AuthError("the attestation is not signed")
    job, seat = progress.seat_at(context, crash.job_id, crash.attempt, runner, Step.ACCEPTED, Step.COMMITTED)
    if job.spec is None:
        raise InvalidError("a local job has no result to verify")
    if job.state is JobState.REVEALING and context.height > job.since + context.parameters.crash_exemption_blocks:
        raise ConflictError("it is too late to attest a crash")
    runner_registry.note_crash(context, runner)
    progress.advance(context, progress.drop(context, job, seat, Step.CRASHED))
