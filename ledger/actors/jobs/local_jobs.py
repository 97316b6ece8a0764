"""Jobs that an account runs for itself, and what any job entitles its runners to."""

from cbfs.database import Table
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Address
from cbss_agent.chain.jobs import Assignment, JobId, OpenLocalJob
from ledger.actors import deployments
from ledger.actors.jobs.runner_registry import RUNNERS
from ledger.context import Context

ASSIGNMENTS = Table[Assignment]("job:assignment", Assignment)


def open_job(context: Context, sender: Address, request: OpenLocalJob) -> None:
    job_id, longest = JobId.of(sender, request.nonce), context.parameters.max_local_job_blocks
    if RUNNERS.get(context.state, sender) is None:
        raise AuthError("only a registered runner can take a job")
    if not set(request.secrets) <= set(deployments.owned(context, sender, request.actor).secrets):
        raise AuthError("the job asks for a key that its actor's manifest does not declare")
    if not 0 < request.blocks <= longest:
        raise InvalidError(f"a local job lasts 1 to {longest} blocks")
    if ASSIGNMENTS.get(context.state, job_id):
        raise ConflictError("that job exists already")
    assignment = Assignment(job_id, request.actor, (sender,), request.secrets, context.height + request.blocks)
    ASSIGNMENTS.put(context.state, job_id, assignment)
