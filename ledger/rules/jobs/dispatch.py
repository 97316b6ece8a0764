"""The Job Dispatcher (0x02), first part: taking a job, and finding its runners."""

from dataclasses import replace

from cbfs.chain.jobs import selection
from cbfs.chain.jobs.actors import Actor
from cbfs.chain.jobs.entitlements import job_submission, pool_membership
from cbfs.chain.jobs.records import (
    Assignment,
    Attempt,
    Candidate,
    Draw,
    Job,
    JobState,
    Seat,
    Step,
    SubmitJob,
    job_id_of,
)
from cbfs.chain.jobs.runners import MOUNTS, Health, ListedRunner, Runner
from cbfs.chain.jobs.specs import HttpTask, JobSpec, Mode
from cbfs.codec import U8, U32, U64
from cbfs.database import Table
from cbfs.errors import AuthError, NotFoundError, NotNowError
from cbfs.ids import Address
from cbfs.immutable import immutable
from ledger import timers
from ledger.context import Context
from ledger.rules import accounts, attestations, deployments, entitlements
from ledger.rules.jobs import records, reservations, runner_registry, validation, verification
from ledger.rules.secrets.versions import SECRETS
from ledger.timers import Timer


@immutable
class _Sizing:
    epoch: U64
    concentration: U32
    size: U8


_SIZING = Table[_Sizing]("job:sizing", _Sizing)


def _actor(context: Context, sender: Address, address: Address, amount: int) -> Actor:
    actor = deployments.ACTORS.get(context.state, address)
    if actor is None or not (
        actor.owner == sender or entitlements.use(context, sender, job_submission(address), amount)
    ):
        raise AuthError(f"{address} is not an actor of this account, nor one that it is entitled to use for this")
    return actor


def _with_secrets_checked(context: Context, actor: Actor, spec: JobSpec) -> JobSpec:
    """Checks the job's secrets early, so that no runner is tied up by a job that the proxies would refuse."""
    for named in spec.secrets:
        secret = SECRETS.get(context.state, named.secret_id.canonical)
        if named.secret_id not in actor.secrets:
            raise AuthError(f"the job asks for {named.key}, which its actor's manifest does not declare")
        if secret is None or not secret.active_versions:
            raise NotFoundError(f"there is no secret named {named.key}; `cbfs secrets list` shows yours")
        if not secret.policy.allows(actor.address, actor.owner, named.account):
            raise AuthError(f"the policy of {named.key} does not allow the actor {actor.address}")
        if secret.policy.hosts is not None and not isinstance(spec.task, HttpTask):
            raise AuthError(f"the policy of {named.key} names hosts, so only an http job can have it")
        if secret.policy.tee_required:
            spec = replace(spec, verification=replace(spec.verification, tee_required=True))
    return spec


def submit(context: Context, sender: Address, request: SubmitJob) -> None:
    """Queues a job. No refusal depends on the draw, or a submitter could retry until it liked the runners."""
    context.seed()
    spec, job_id = validation.validated(request.spec), job_id_of(sender, request.nonce)
    validation.check_key_names(context, spec)
    accounts.debit(context, sender, escrow := spec.max_price + spec.tip)
    actor = _actor(context, sender, request.actor, escrow)
    spec, height = _with_secrets_checked(context, actor, spec), context.height
    job = Job(job_id, 0, sender, actor.address, spec, spec.attachments, height, context.time_ms, JobState.QUEUED, 0, 0)
    job = records.add(context, replace(job, escrow=escrow))
    volume_keys = reservations.reserve(context, job, actor)
    listed = runner_registry.listing(context)
    _, _, needed = _committee(spec, _sizing(context, listed))
    # Silent runners count: one may be restarting, and the job can wait for it.
    if (able := sum(_is_eligible(context, job, spec, each.runner) for each in listed)) < needed:
        raise NotNowError(
            f"the job needs {needed} of the runners, and {able} of {len(listed)} offer {spec.task.capability} "
            f"{'in its pool ' * (spec.pool is not None)}on its terms; `cbfs runner serve` starts one"
            f"{', and `cbfs runner admit` adds one to the pool' * (spec.pool is not None)}"
            f"{'; it must also be attested, with `cbfs tee`' * spec.verification.tee_required}"
        )
    secrets, keeps_to_hosts = tuple(each.secret_id for each in spec.secrets), isinstance(spec.task, HttpTask)
    assignment = Assignment(job_id, job.actor, (), secrets, 0, volume_keys, keeps_to_hosts)
    records.ASSIGNMENTS.put(context.state, job_id, assignment)
    job = records.enter(context, job, JobState.QUEUED, context.parameters.job_queue_blocks)
    # If the queue is about to be served, this job must not jump ahead of those that are waiting.
    if not records.IS_QUEUE_WOKEN.get(context.state, b""):
        _assign(context, job, listed)


def _committee(spec: JobSpec, sizing: _Sizing) -> tuple[int, int, int]:
    """Returns how many runners the job takes, how many must agree, and the fewest that it can start with."""
    wanted = spec.verification
    size = min(wanted.runners, sizing.size)
    threshold = wanted.threshold if size == wanted.runners else min(wanted.threshold, -(-2 * size // 3))
    return size, threshold, max(threshold, verification.min_runners(wanted.mode))


def _bond(context: Context, spec: JobSpec) -> int:
    is_bonded = spec.verification.mode is Mode.ECONOMIC_BOND
    return max(context.parameters.min_job_bond, 3 * spec.max_price // 2) if is_bonded else 0


def _is_eligible(context: Context, job: Job, spec: JobSpec, runner: Runner) -> bool:
    offer = runner.offer
    return (
        offer is not None
        and runner.leaving_since is None
        and {spec.task.capability, *[MOUNTS][: len(spec.attachments)]} <= set(offer.capabilities)
        and (offer.submitters is None or job.submitter in offer.submitters)
        and offer.price * spec.verification.runners <= spec.max_price
        and _bond(context, spec) <= runner.stake
        and (not spec.verification.tee_required or attestations.is_attested(context, runner.address))
        and (spec.pool is None or entitlements.holds(context, runner.address, pool_membership(spec.pool)))
    )


def _is_free(listed: ListedRunner) -> bool:
    runner = listed.runner
    return listed.health is Health.HEALTHY and runner.active_jobs < (runner.offer.max_concurrent if runner.offer else 0)


def _sizing(context: Context, listed: tuple[ListedRunner, ...]) -> _Sizing:
    """Returns the committee size. An epoch's first draw of several runners fixes it, so an outage cannot."""
    old, epoch = _SIZING.get(context.state, b""), context.height // context.parameters.committee_recompute_period
    if old and old.epoch == epoch:
        return old
    stakes = [each.runner.stake for each in listed if each.health is Health.HEALTHY]
    index = selection.concentration(stakes)
    index = selection.smoothed(old.concentration, index) if old else index
    return _Sizing(epoch, index, selection.committee_size(len(stakes), index))


def _has_room(context: Context, job: Job, spec: JobSpec, runner: Runner) -> bool:
    return runner.bonded + _bond(context, spec) <= runner.stake and (
        spec.pool is None or entitlements.can_use(context, runner.address, pool_membership(spec.pool), job.escrow)
    )


def _candidates(
    context: Context, job: Job, spec: JobSpec, listed: tuple[ListedRunner, ...], needed: int
) -> list[Runner]:
    """A runner that failed this job is a candidate only if too few others are, and it has sent a heartbeat since."""
    free = (each.runner for each in listed if _is_free(each))
    able = [each for each in free if _is_eligible(context, job, spec, each) and _has_room(context, job, spec, each)]
    failed = {seat.runner for attempt in job.attempts for seat in attempt.seats if seat.step >= Step.TIMED_OUT}
    untried = [each for each in able if each.address not in failed]
    if len(untried) >= needed:
        return untried
    return [each for each in able if each.address not in failed or each.last_heartbeat >= job.since]


def _assign(context: Context, job: Job, listed: tuple[ListedRunner, ...]) -> bool:
    spec, assignment = job.spec, records.ASSIGNMENTS.get(context.state, job.job_id)
    if spec is None or assignment is None:
        return False
    size, threshold, needed = _committee(spec, sizing := _sizing(context, listed))
    runners = {each.address: each for each in _candidates(context, job, spec, listed, needed)}
    if len(runners) < needed:
        return False
    if (size := min(size, len(runners))) > 1:
        _SIZING.put(context.state, b"", sizing)
    candidates = tuple(Candidate(each.address, each.stake, each.reputation) for each in runners.values())
    draw = Draw(*context.round(), context.height, candidates)
    committee, bond, seats = selection.select(job.job_id, draw, size), _bond(context, spec), []
    for runner in (runners[each.address] for each in committee):
        seats.append(Seat(runner.address, runner.offer.price if runner.offer else 0, bond))
        runner_registry.save(context, replace(runner, active_jobs=runner.active_jobs + 1, bonded=runner.bonded + bond))
        records.SEATED.put(context.state, runner.address + job.job_id, True)
        if spec.pool is not None:
            entitlements.use(context, runner.address, pool_membership(spec.pool), job.escrow)
    attempt = Attempt(draw, tuple(seats), selection.aggregator_of(job.job_id, committee), threshold)
    job = records.enter(context, replace(job, attempts=(*job.attempts, attempt)), JobState.RUNNING, spec.timeout_blocks)
    chosen = tuple(seat.runner for seat in seats)
    records.ASSIGNMENTS.put(context.state, job.job_id, replace(assignment, runners=chosen, until=job.deadline))
    timers.schedule(context, context.height + context.parameters.job_accept_blocks + 1, Timer.JOB, job.job_id)
    return True


def assign_queued(context: Context, _: bytes) -> None:
    """Assigns queued jobs to free runners, oldest first."""
    records.IS_QUEUE_WOKEN.delete(context.state, b"")
    listed = runner_registry.listing(context)
    for _, job_id in list(records.QUEUE.scan(context.state)):
        if not any(map(_is_free, listed)):
            return
        if _assign(context, records.existing(context, job_id), listed):
            listed = runner_registry.listing(context)
