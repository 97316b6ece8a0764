"""Releases secrets to this machine's own user, by acting as a runner and creating the actor and the job."""

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Instruction
from cbfs.chain.jobs.actors import DeployActor, local_actor, local_salt
from cbfs.chain.jobs.records import OpenLocalJob, job_id_of
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.chain.secrets.release_context import ReleaseContext, ReleaseQuery
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.errors import CbfsError, NotFoundError
from cbfs.ids import JobId, Nonce
from cbfs.local.messages import Message
from cbfs.secrets.references import Reference
from cbfs.tasks import task_group
from cbss_agent.release.client import ReleaseClient, Released

_NO_JOB = JobId(bytes(JobId.SIZE))
_MIN_BLOCKS_LEFT, _BLOCKS_FOR_A_SLOW_RELEASE = 30, 180
_CONTEXT_LIFETIME = 10.0
_AT_ONCE = 4


class LocalRunner:
    def __init__(self, ledger: LedgerClient, releases: ReleaseClient) -> None:
        self._ledger = ledger
        self._releases = releases
        self._jobs: dict[SecretId, JobId] = {}
        self._slots = trio.CapacityLimiter(_AT_ONCE)

    async def _context_of(self, secret_id: SecretId) -> ReleaseContext:
        own = self._releases.runner
        query = ReleaseQuery(secret_id, 0, local_actor(own, secret_id), own, self._jobs.get(secret_id, _NO_JOB))
        release_context = await self._releases.release_context(query)
        release_context.released()
        release_context.check_policy(actor_owner=own)
        return release_context

    async def _release(self, release_context: ReleaseContext) -> Released:
        longest_job = (await self._ledger.parameters()).max_local_job_blocks
        needed = max(_MIN_BLOCKS_LEFT, min(_BLOCKS_FOR_A_SLOW_RELEASE, longest_job // 2))
        if not release_context.assignment or release_context.assignment.until < release_context.height + needed:
            await self._open_job(release_context)
            release_context = await self._context_of(release_context.query.secret_id)
        return await self._releases.release(release_context)

    async def _open_job(self, release_context: ReleaseContext) -> None:
        secret_id, parameters, nonce = release_context.query.secret_id, await self._ledger.parameters(), Nonce.random()
        steps: list[Instruction] = [] if release_context.is_runner else [RegisterRunner(parameters.min_runner_stake)]
        steps += [] if release_context.actor else [DeployActor(local_salt(secret_id), (secret_id,))]
        steps.append(OpenLocalJob(nonce, release_context.query.actor, (secret_id,), parameters.max_local_job_blocks))
        await self._ledger.submit_all(steps)
        self._jobs[secret_id] = job_id_of(self._releases.runner, nonce)

    async def release(self, reference: Reference) -> Released:
        return await self._release(await self._context_of(reference.secret_id(self._releases.runner)))

    async def operation(self, arguments: Message) -> Message:
        """Releases keys. `known` maps each to the caller's version, or 0; a current one is only checked.

        With `all_or_none`, nothing is released unless every key can be. With `check_only`, nothing is.
        """
        answers: Message = {}
        contexts: dict[str, ReleaseContext] = {}
        began = trio.current_time()

        async def attempt(name: str, is_releasing: bool) -> None:
            try:
                async with self._slots:
                    if is_releasing:
                        # Behind other keys' slow releases, the height that a request names would go stale.
                        if trio.current_time() > began + _CONTEXT_LIFETIME:
                            contexts[name] = await self._context_of(contexts[name].query.secret_id)
                        released = await self._release(contexts[name])
                        answers[name] = {"version": released.version, "value": released.value.hex()}
                    else:
                        contexts[name] = await self._context_of(Reference.parse(name).secret_id(self._releases.runner))
                        answers[name] = {"version": contexts[name].version_number}
            except CbfsError as error:
                hint = "; `cbfs secrets list` shows yours" if isinstance(error, NotFoundError) else ""
                answers[name] = {"error": error.code, "message": f"{name} cannot be released: {error}{hint}"}

        known = arguments["known"]
        async with task_group() as nursery:
            for name in known:
                nursery.start_soon(attempt, name, False)
        if not arguments.get("check_only") and (len(contexts) == len(known) or not arguments.get("all_or_none")):
            async with task_group() as nursery:
                for name, release_context in list(contexts.items()):
                    if release_context.version_number != known[name]:
                        nursery.start_soon(attempt, name, True)
        return answers
