"""A runner's steps for each job that the ledger assigns to it: accept, run, commit to the result, and reveal it."""

import json
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

import trio

from cbfs import tags
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Instruction
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.records import (
    AttestCrash,
    CommitResult,
    Crash,
    CrashSignal,
    Job,
    JobState,
    Outcome,
    RevealResults,
    Step,
    commitment_to,
)
from cbfs.chain.jobs.runners import RunnerHeartbeat
from cbfs.chain.jobs.specs import JobSpec
from cbfs.chain.signed import Signed
from cbfs.codec import Format, decode
from cbfs.crypto.wallet import Wallet
from cbfs.errors import CapacityError, CbfsError, ConflictError, UnavailableError
from cbfs.ids import Address, JobId
from cbfs.tasks import background_tasks
from cbfs.transport.client import Channel
from cbfs_runner.job_access import JobAccess

log = logging.getLogger(__name__)

Perform = Callable[[Job, JobSpec], Awaitable[dict[str, Any]]]
"""Raises a CbfsError, whose text holds no value and no file's name, if the job has no result."""

PUSH = Format[Signed](Signed)
_POLL_INTERVAL, _RETRY_DELAY = 0.4, 1.0
_HEARTBEATS_PER_TIMEOUT = 3
_MAX_REASON_SIZE = 1000
_MAX_REVEAL_SIZE = 120 * 1024


@dataclass(slots=True)
class _Assignment:
    """`job` is as the ledger last had it. `pushed` are the outcomes that others have sent this runner as aggregator."""

    job: Job
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    pushed: dict[Address, Signed] = field(default_factory=dict)
    is_running: bool = False


def encoded(result: object) -> bytes:
    """Equal results give equal bytes."""
    return json.dumps(result, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


class Runner:
    def __init__(self, ledger: LedgerClient, wallet: Wallet, access: JobAccess, perform: Perform) -> None:
        self.counts = Counter[str]()
        self._ledger = ledger
        self._chain = JobsLedger(ledger)
        self._wallet = wallet
        self._access = access
        self._perform = perform
        self._assignments: dict[tuple[JobId, int], _Assignment] = {}

    @property
    def jobs_running(self) -> int:
        return sum(assigned.is_running for assigned in self._assignments.values())

    async def run(self) -> None:
        async with background_tasks() as nursery:
            nursery.start_soon(self._send_heartbeats)
            problem = ""
            while True:
                try:
                    self._reconcile(nursery, await self._chain.assigned())
                    problem = ""
                except CbfsError as error:
                    if problem != (problem := str(error)):
                        log.warning("the runner cannot ask for jobs: %s", error)
                await trio.sleep(_POLL_INTERVAL)

    async def _send_heartbeats(self) -> None:
        pause = (await self._ledger.parameters()).runner_heartbeat_timeout / _HEARTBEATS_PER_TIMEOUT
        while True:
            await trio.sleep(pause)
            await self._submit(RunnerHeartbeat(), tolerating=CbfsError)

    def _reconcile(self, nursery: trio.Nursery, jobs: tuple[Job, ...]) -> None:
        """A finished assignment is remembered while it is listed, so that a stale answer does not restart it."""
        listed = {(job.job_id, len(job.attempts) - 1): job for job in jobs if self._step(job) < Step.AGREED}
        for key in self._assignments.keys() - listed.keys():
            self._assignments.pop(key).scope.cancel()
        for key, job in listed.items():
            if key not in self._assignments:
                self._assignments[key] = _Assignment(job)
                nursery.start_soon(self._handle, self._assignments[key])
            self._assignments[key].job = job

    def _step(self, job: Job) -> Step:
        return seat.step if (seat := job.attempts[-1].seat_of(self._wallet.address)) else Step.TIMED_OUT

    async def _submit(self, *instructions: Instruction, tolerating: type[CbfsError] = ConflictError) -> None:
        """A conflict means that an earlier attempt, whose answer was lost, was applied."""
        with suppress(tolerating):
            while True:
                with suppress(UnavailableError):
                    await self._ledger.submit_all(instructions)
                    return
                await trio.sleep(_RETRY_DELAY)

    async def _handle(self, assigned: _Assignment) -> None:
        job, attempt = assigned.job, len(assigned.job.attempts) - 1
        with assigned.scope:
            try:
                if self._step(job) is Step.ASSIGNED and job.spec:
                    await self._submit(self._access.acceptance(job.job_id, attempt, len(job.attachments)))
                    outcome = Outcome(job.job_id, attempt, *await self._work(assigned, job.spec))
                    await self._deliver(assigned, Signed.by(self._wallet, tags.JOB_OUTCOME, outcome))
                elif self._step(job) < Step.REVEALED:
                    log.warning("job %s was under way when this runner last ended", job.short)
                    crash = Crash(job.job_id, attempt, CrashSignal.OTHER)
                    await self._submit(AttestCrash(Signed.by(self._wallet, tags.JOB_CRASH, crash)))
            except CbfsError as error:
                log.warning("job %s was given up: %s", job.short, error)
        if assigned.is_running:
            log.info("job %s was stopped, because the ledger has taken it away", job.short)
        assigned.is_running = False

    async def _work(self, assigned: _Assignment, spec: JobSpec) -> tuple[bool, bytes]:
        job, assigned.is_running = assigned.job, True
        log.info("job %s of %s has started", job.short, job.submitter)
        try:
            data = encoded(await self._perform(job, spec))
            if len(data) > (most := spec.result_schema.max_return_bytes):
                raise CapacityError(f"its result is {len(data)} bytes, and its max_return_bytes is {most}")
            log.info("job %s has its result", job.short)
            outcome = True, data
        except CbfsError as error:
            log.warning("job %s has failed: %s", job.short, error)
            outcome = False, str(error).encode(errors="replace")[:_MAX_REASON_SIZE]
        except Exception as error:
            log.error("job %s has failed with %s", job.short, type(error).__name__)
            outcome = False, f"its runner failed with {type(error).__name__}".encode()
        finally:
            self._access.forget(job.job_id)
        assigned.is_running = False
        self.counts["jobs_done" if outcome[0] else "jobs_failed"] += 1
        return outcome

    async def _deliver(self, assigned: _Assignment, outcome: Signed) -> None:
        job_id, attempt = assigned.job.job_id, assigned.job.attempts[-1]
        commit = CommitResult(job_id, len(assigned.job.attempts) - 1, commitment_to(outcome))
        reveal = RevealResults(job_id, (outcome,))
        if len(attempt.seats) == 1:
            await self._submit(commit, reveal)
            return
        await self._submit(commit)
        # Nothing is sent before all have committed, or the aggregator could copy it.
        while assigned.job.state is not JobState.REVEALING:
            await trio.sleep(_POLL_INTERVAL / 2)
        timeout = (await self._ledger.parameters()).aggregator_timeout_blocks
        if attempt.aggregator == self._wallet.address:
            assigned.pushed[self._wallet.address] = outcome
            await self._aggregate(assigned, timeout / 2)
        else:
            with trio.move_on_after(timeout), suppress(CbfsError):
                await self._push(attempt.aggregator, outcome, timeout)
                while self._step(assigned.job) is Step.COMMITTED:
                    await trio.sleep(_POLL_INTERVAL)
                return
            await self._submit(reveal)

    async def _push(self, aggregator: Address, outcome: Signed, timeout: float) -> None:
        if (runner := await self._chain.runner(aggregator)) is None or runner.offer is None:
            raise UnavailableError("the aggregator has left")
        async with background_tasks() as nursery:
            with closing(Channel(nursery, runner.offer.endpoint)) as channel:
                await channel.call(PUSH.dump(outcome), timeout=timeout)

    async def _aggregate(self, assigned: _Assignment, timeout: float) -> None:
        awaited = {
            seat.runner: seat.commitment for seat in assigned.job.attempts[-1].seats if seat.step is Step.COMMITTED
        }
        with trio.move_on_after(timeout):
            while not awaited.keys() <= assigned.pushed.keys():
                await trio.sleep(_POLL_INTERVAL / 4)
        batches: list[list[Signed]] = [[]]
        for outcome in (each for runner, each in assigned.pushed.items() if commitment_to(each) == awaited.get(runner)):
            if batches[-1] and sum(len(each.body) + 128 for each in (*batches[-1], outcome)) > _MAX_REVEAL_SIZE:
                batches.append([])
            batches[-1].append(outcome)
        for batch in batches:
            await self._submit(RevealResults(assigned.job.job_id, tuple(batch)))

    async def take_push(self, frame: bytes) -> bytes:
        """Answers other runners. One outcome is kept for each member of a job that this runner is in."""
        with suppress(CbfsError):
            outcome = decode(Outcome, (signed := PUSH.load(frame)).body)
            assigned, runner = self._assignments.get((outcome.job_id, outcome.attempt)), signed.signer(tags.JOB_OUTCOME)
            if (
                assigned
                and runner
                and assigned.job.attempts[-1].seat_of(runner)
                and len(outcome.data) <= _MAX_REVEAL_SIZE
            ):
                assigned.pushed.setdefault(runner, signed)
        return b""
