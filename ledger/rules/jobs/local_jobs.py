"""Jobs that an account runs for itself."""

from dataclasses import replace

from cbfs.chain.jobs.records import (
    Assignment,
    AttachLocally,
    Attempt,
    Job,
    JobState,
    OpenLocalJob,
    RenewJob,
    Seat,
    job_id_of,
)
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Address
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import deployments
from ledger.rules.jobs import records, reservations, runner_registry


def _check_runner(context: Context, sender: Address) -> None:
    if runner_registry.existing(context, sender).stake < context.parameters.min_runner_stake:
        raise AuthError("only a runner with its stake in place can take a job")


def open_job(context: Context, sender: Address, request: OpenLocalJob) -> None:
    job_id, longest = job_id_of(sender, request.nonce), context.parameters.max_local_job_blocks
    _check_runner(context, sender)
    if not set(request.secrets) <= set(deployments.owned(context, sender, request.actor).secrets):
        raise AuthError("the job asks for a key that its actor's manifest does not declare")
    if len(request.secrets) > deployments.MAX_DECLARED and context.refuses_from(rule_versions.BOUNDED):
        raise InvalidError(f"a local job names at most {deployments.MAX_DECLARED} keys")
    if not 0 < request.blocks <= longest:
        raise InvalidError(f"a local job lasts 1 to {longest} blocks")
    records.check_new(context, job_id)
    assignment = Assignment(job_id, request.actor, (sender,), request.secrets, context.height + request.blocks)
    records.ASSIGNMENTS.put(context.state, job_id, assignment)


def attach(context: Context, sender: Address, request: AttachLocally) -> None:
    _check_runner(context, sender)
    job_id, actor = job_id_of(sender, request.nonce), deployments.owned(context, sender, request.actor)
    height, time_ms, attempt = context.height, context.time_ms, Attempt(None, (Seat(sender, 0, 0),), sender, 1)
    job = Job(job_id, 0, sender, actor.address, None, request.attachments, height, time_ms, JobState.RUNNING, 0, 0)
    job = records.add(context, replace(job, attempts=(attempt,), renewed_at=height))
    volume_keys = reservations.reserve(context, job, actor)
    job = records.enter(context, job, JobState.RUNNING, context.parameters.runner_token_blocks)
    assignment = Assignment(job_id, job.actor, (sender,), (), job.deadline, volume_keys)
    records.ASSIGNMENTS.put(context.state, job_id, assignment)


def renew(context: Context, sender: Address, request: RenewJob) -> None:
    job = records.existing(context, request.job_id)
    if job.submitter != sender or job.spec or job.has_ended:
        raise ConflictError("only a local job of this account that is running can be renewed")
    records.save(context, replace(job, renewed_at=context.height))
