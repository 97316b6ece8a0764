"""This machine as a runner for its own user. It makes the actor and the job that a release needs."""

import trio

from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Instruction
from cbfs.errors import CbfsError, NotFoundError
from cbfs.ids import JobId, Nonce
from cbfs.local.messages import Message
from cbfs.tasks import task_group
from cbss_agent.chain.actors import DeployActor, local_actor, local_salt
from cbss_agent.chain.jobs import OpenLocalJob, job_id_of
from cbss_agent.chain.runners import RegisterRunner
from cbss_agent.chain.standing import Standing, StandingQuery
from cbss_agent.references import Reference
from cbss_agent.release.client import ReleaseClient, Released
from cbss_agent.threshold.envelope import SecretId

_NO_JOB = JobId(bytes(JobId.SIZE))
_LEAST_BLOCKS_LEFT, _BLOCKS_FOR_A_SLOW_RELEASE = 30, 180
_STANDING_LIFETIME = 10.0
_AT_ONCE = 4


class LocalRunner:
    def __init__(self, ledger: LedgerClient, releases: ReleaseClient) -> None:
        self._ledger = ledger
        self._releases = releases
        self._jobs: dict[SecretId, JobId] = {}
        self._slots = trio.CapacityLimiter(_AT_ONCE)

    async def _standing(self, secret_id: SecretId) -> Standing:
        own = self._releases.runner
        query = StandingQuery(secret_id, 0, local_actor(own, secret_id), own, self._jobs.get(secret_id, _NO_JOB))
        standing = await self._releases.standing(query)
        standing.released()
        standing.check_policy(actor_owner=own)
        return standing

    async def _release(self, standing: Standing) -> Released:
        longest_job = (await self._ledger.parameters()).max_local_job_blocks
        needed = max(_LEAST_BLOCKS_LEFT, min(_BLOCKS_FOR_A_SLOW_RELEASE, longest_job // 2))
        if not standing.assignment or standing.assignment.until < standing.height + needed:
            await self._enrol(standing)
            standing = await self._standing(standing.query.secret_id)
        return await self._releases.release(standing)

    async def _enrol(self, standing: Standing) -> None:
        secret_id, parameters, nonce = standing.query.secret_id, await self._ledger.parameters(), Nonce.random()
        steps: list[Instruction] = [] if standing.is_runner else [RegisterRunner(parameters.min_runner_stake)]
        steps += [] if standing.actor else [DeployActor(local_salt(secret_id), (secret_id,))]
        steps.append(OpenLocalJob(nonce, standing.query.actor, (secret_id,), parameters.max_local_job_blocks))
        await self._ledger.submit_all(steps)
        self._jobs[secret_id] = job_id_of(self._releases.runner, nonce)

    async def release(self, reference: Reference) -> Released:
        return await self._release(await self._standing(reference.secret_id(self._releases.runner)))

    async def operation(self, arguments: Message) -> Message:
        """`known` maps each key to the version that the caller has, or 0. A current one is checked, and not released.

        With `all_or_none`, nothing is released unless every key can be. With `check_only`, nothing is.
        """
        answers: Message = {}
        standings: dict[str, Standing] = {}
        began = trio.current_time()

        async def attempt(name: str, is_releasing: bool) -> None:
            try:
                async with self._slots:
                    if is_releasing:
                        # Behind other keys' slow releases, the height that a request names would go stale.
                        if trio.current_time() > began + _STANDING_LIFETIME:
                            standings[name] = await self._standing(standings[name].query.secret_id)
                        released = await self._release(standings[name])
                        answers[name] = {"version": released.version, "value": released.value.hex()}
                    else:
                        standings[name] = await self._standing(Reference.parse(name).secret_id(self._releases.runner))
                        answers[name] = {"version": standings[name].version_number}
            except CbfsError as error:
                cure = "; `cbfs secrets list` shows yours" if isinstance(error, NotFoundError) else ""
                answers[name] = {"error": error.code, "message": f"{name} cannot be released: {error}{cure}"}

        known = arguments["known"]
        async with task_group() as nursery:
            for name in known:
                nursery.start_soon(attempt, name, False)
        if not arguments.get("check_only") and (len(standings) == len(known) or not arguments.get("all_or_none")):
            async with task_group() as nursery:
                for name, standing in list(standings.items()):
                    if standing.version_number != known[name]:
                        nursery.start_soon(attempt, name, True)
        return answers
