"""The tables of jobs."""

import re
from dataclasses import replace
from itertools import islice

from cbfs.chain.jobs.records import Assignment, Job, JobState, Outcome, Seat
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address, JobId
from ledger import timers
from ledger.context import Context
from ledger.rules import events
from ledger.timers import Timer

JOBS = Table[Job]("job:record", Job)
ASSIGNMENTS = Table[Assignment]("job:assignment", Assignment)
OUTCOMES = Table[Outcome]("job:outcome", Outcome)
QUEUE = Table[JobId]("job:queue", JobId)
IS_QUEUE_WOKEN = Table[bool]("job:queue-woken", bool)
SEATED = Table[bool]("job:seated", bool)
"""The jobs that each runner is assigned to, keyed by runner and job."""

_COUNT = Table[int]("job:count", U64)
_OPEN = Table[int]("job:open-count", U64)
_SUBMITTED = Table[JobId]("job:submitted", JobId)
_DIGITS = re.compile(f"[0-9a-f]{{1,{2 * JobId.SIZE}}}")
_PAGE_SIZE = 32
_LAST_NUMBER = 2**64 - 1


def existing(context: Context, job_id: JobId) -> Job:
    if (job := JOBS.get(context.state, job_id)) is None:
        raise NotFoundError("there is no such job; `cbfs job list` shows yours")
    return job


def by_digits(context: Context, digits: str) -> Job:
    if not _DIGITS.fullmatch(digits):
        raise InvalidError("a job is named by the first hexadecimal digits of its id")
    start = bytes.fromhex(digits[: len(digits) // 2 * 2])
    near = (start + rest for rest in JOBS.keys(context.state, start))
    found = list(islice((each for each in near if each.hex().startswith(digits)), 2))
    if len(found) > 1:
        raise ConflictError(f"more than one job's id starts with {digits}; give more digits")
    return existing(context, JobId(found[0] if found else bytes(JobId.SIZE)))


def check_new(context: Context, job_id: JobId) -> None:
    if JOBS.get(context.state, job_id) or ASSIGNMENTS.get(context.state, job_id):
        raise ConflictError("that job exists already")


def count_open(context: Context, submitter: Address, gain: int) -> None:
    count, most = (_OPEN.get(context.state, submitter) or 0) + gain, context.parameters.max_open_jobs
    if gain > 0 and count > most:
        raise CapacityError(f"an account may have {most} jobs that have not ended")
    _OPEN.put(context.state, submitter, count)


def _listing_key(job: Job) -> bytes:
    return job.submitter + ordinal(_LAST_NUMBER - job.number)


def add(context: Context, job: Job) -> Job:
    """Registers a new job, and returns it with its number."""
    check_new(context, job.job_id)
    count_open(context, job.submitter, 1)
    job = replace(job, number=(_COUNT.get(context.state, b"") or 0) + 1)
    _COUNT.put(context.state, b"", job.number)
    _SUBMITTED.put(context.state, _listing_key(job), job.job_id)
    events.emit(context, "job.submitted", job.job_id)
    return job


def save(context: Context, job: Job) -> Job:
    JOBS.put(context.state, job.job_id, job)
    return job


def enter(context: Context, job: Job, state: JobState, blocks: int) -> Job:
    """Moves the job to a state that times out after `blocks`."""
    job = replace(job, state=state, since=context.height, deadline=context.height + blocks)
    if state is JobState.QUEUED:
        QUEUE.put(context.state, ordinal(job.number), job.job_id)
    else:
        QUEUE.delete(context.state, ordinal(job.number))
    timers.schedule(context, job.deadline + 1, Timer.JOB, job.job_id)
    events.emit(context, f"job.{state.name.lower()}", job.job_id)
    return save(context, job)


def with_seat(job: Job, seat: Seat) -> Job:
    last = job.attempts[-1]
    seats = tuple(seat if each.runner == seat.runner else each for each in last.seats)
    return replace(job, attempts=(*job.attempts[:-1], replace(last, seats=seats)))


def forget(context: Context, job: Job) -> None:
    JOBS.delete(context.state, job.job_id)
    _SUBMITTED.delete(context.state, _listing_key(job))


def wake_queue(context: Context) -> None:
    """Schedules the queue for the next tick. Drawing runners needs the beacon, which a batch cannot use."""
    if next(QUEUE.keys(context.state), None) is not None:
        IS_QUEUE_WOKEN.put(context.state, b"", True)
        timers.schedule(context, context.height, Timer.JOB_QUEUE)


def submitted_by(context: Context, submitter: Address, before: int) -> tuple[Job, ...]:
    """Returns a page of jobs, newest first, with numbers below `before`. A `before` of 0 starts at the newest."""
    start = ordinal(_LAST_NUMBER - before + 1) if before else b""
    listed = islice(_SUBMITTED.scan(context.state, submitter, start), _PAGE_SIZE)
    return tuple(existing(context, job_id) for _, job_id in listed)


def assigned_to(context: Context, runner: Address) -> tuple[Job, ...]:
    return tuple(existing(context, JobId(key)) for key in list(SEATED.keys(context.state, runner)))
