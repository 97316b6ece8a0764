"""The Job Dispatcher (0x02), second part: a job's state changes from acceptance to its end, and its timeouts."""

from dataclasses import replace

from cbfs.auth.runner_tokens import RunnerTerms
from cbfs.chain.attachments import IssuedToken
from cbfs.chain.jobs.records import AcceptJob, EndJob, Job, JobState, Seat, Step, token_id_of
from cbfs.chain.jobs.runners import RunnerHeartbeat
from cbfs.chain.jobs.specs import JobSpec
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Address, JobId
from ledger import text, timers
from ledger.context import Context
from ledger.rules import events, heads
from ledger.rules.jobs import records, runner_registry, settlement, validation, verdicts
from ledger.rules.runner_tokens import TOKENS
from ledger.timers import Timer

_MAX_NOTE_SIZE = 1024
_LAST_ATTEMPT = 255
"""An attempt's number is one byte."""


def seat_at(context: Context, job_id: JobId, attempt: int, runner: Address, *steps: Step) -> tuple[Job, Seat]:
    job = records.existing(context, job_id)
    is_current = job.state in (JobState.RUNNING, JobState.REVEALING) and attempt == len(job.attempts) - 1
    if not is_current or (seat := job.attempts[-1].seat_of(runner)) is None:
        raise AuthError(f"job {job.short} is not with this runner{f': {job.reason}' if job.reason else ''}")
    if seat.step not in steps:
        raise ConflictError(f"this runner's part in job {job.short} is at the step {seat.step.name.lower()}")
    return job, seat


def accept(context: Context, sender: Address, request: AcceptJob) -> None:
    job, seat = seat_at(context, request.job_id, request.attempt, sender, Step.ASSIGNED)
    if len(request.secret_hashes) != len(job.attachments):
        raise InvalidError("each attachment needs the hash of a secret")
    window = context.height, context.height + context.parameters.runner_token_blocks
    for index, (each, secret_hash) in enumerate(zip(job.attachments, request.secret_hashes, strict=True)):
        token_id = token_id_of(job.job_id, request.attempt, sender, index)
        volume_id = heads.volume_id_of(context, each.volume_id)
        terms = RunnerTerms(
            token_id, job.job_id, volume_id, sender, each.access_mode, each.path_prefix, each.max_bytes, *window
        )
        TOKENS.put(context.state, token_id, IssuedToken(terms, each.sealed_prefix, secret_hash))
    records.save(context, records.with_seat(job, replace(seat, step=Step.ACCEPTED)))


def end(context: Context, sender: Address, request: EndJob) -> None:
    job = records.existing(context, request.job_id)
    if job.submitter != sender:
        raise AuthError("only its submitter can end a job")
    if job.has_ended:
        raise ConflictError(f"job {job.short} has ended{f': {job.reason}' if job.reason else ''}")
    if max(len(request.reason), len(request.result)) > _MAX_NOTE_SIZE or (job.spec and not request.reason):
        raise InvalidError(f"a job is cancelled with a reason of 1 to {_MAX_NOTE_SIZE} characters")
    if request.reason:
        settlement.cancel(context, job, text.escaped(request.reason.encode()))
    else:
        settlement.end(context, job, result=request.result)


def heartbeat(context: Context, sender: Address, beat: RunnerHeartbeat) -> None:
    if not beat.is_stopping:
        runner_registry.record_heartbeat(context, sender)
        return
    runner_registry.save(context, replace(runner_registry.existing(context, sender), is_stopped=True))
    for job in records.assigned_to(context, sender):
        watch(context, job.job_id)


def drop(context: Context, job: Job, seat: Seat, step: Step, *, is_excused: bool = False) -> Job:
    """Removes a runner that has not delivered. It loses its bond if it had accepted, unless excused or crashed."""
    settlement.revoke_access(context, job, seat.runner)
    if not is_excused and not runner_registry.existing(context, seat.runner).is_stopped:
        runner_registry.score(context, seat.runner, 0)
    if not is_excused and seat.step is not Step.ASSIGNED and step is not Step.CRASHED:
        runner_registry.take_stake(context, seat.runner, seat.bond)
    if step is Step.SLASHED:
        runner_registry.slash_for_withholding(context, seat.runner)
    events.emit(context, f"job.runner_{step.name.lower()}", job.job_id + seat.runner)
    return records.with_seat(job, replace(seat, step=step))


def _due_at(context: Context, job: Job, spec: JobSpec, seat: Seat) -> int:
    """Returns the last height at which a runner that has not committed a result is not at fault.

    A deadline too short for the work is not its fault, or a submitter could jail any runner and burn its bond.
    """
    runner, parameters = runner_registry.existing(context, seat.runner), context.parameters
    heard_until = -1 if runner.is_stopped else runner.last_heartbeat + parameters.runner_heartbeat_timeout
    for_work = max(spec.timeout_blocks, validation.default_timeout(spec))
    return min(heard_until, job.since + (parameters.job_accept_blocks if seat.step is Step.ASSIGNED else for_work))


def watch(context: Context, subject: bytes) -> None:
    if (job := records.JOBS.get(context.state, subject)) is None:
        return
    is_overdue = context.height > job.deadline
    if job.spec and job.state is JobState.RUNNING:
        spec = job.spec
        for seat in (each for each in job.attempts[-1].seats if each.step < Step.COMMITTED):
            if context.height > (due := _due_at(context, job, spec, seat)) or is_overdue:
                job = drop(context, job, seat, Step.TIMED_OUT, is_excused=context.height <= due)
            else:
                timers.schedule(context, due + 1, Timer.JOB, subject)
        advance(context, job)
    elif is_overdue and job.state is JobState.REVEALING:
        for seat in job.attempts[-1].seats:
            job = drop(context, job, seat, Step.SLASHED) if seat.step is Step.COMMITTED else job
        advance(context, job)
    elif is_overdue and job.has_ended:
        settlement.forget(context, job)
    elif is_overdue:
        settlement.end(context, job, reason="no runner was free to take it" if job.spec else "its token has expired")


def advance(context: Context, job: Job) -> None:
    """Saves the job, and moves it to its next state if no runner is left to wait for."""
    attempt, parameters = job.attempts[-1], context.parameters
    reached = Step.COMMITTED if job.state is JobState.RUNNING else Step.REVEALED
    steps = [seat.step for seat in attempt.seats]
    if min(steps) < reached:
        records.save(context, job)
    elif steps.count(reached) >= attempt.threshold:
        if job.state is JobState.RUNNING:
            records.enter(context, job, JobState.REVEALING, parameters.reveal_window_blocks)
        else:
            verdicts.settle(context, job)
    elif len(job.attempts) > min(parameters.max_job_reselections, _LAST_ATTEMPT):
        absent = {seat.runner for each in job.attempts for seat in each.seats if seat.step >= Step.TIMED_OUT}
        settlement.end(context, job, reason=f"these runners did not deliver: {', '.join(map(str, sorted(absent)))}")
    else:
        settlement.close_attempt(context, job)
        records.enter(context, job, JobState.QUEUED, parameters.job_queue_blocks)
        records.wake_queue(context)
