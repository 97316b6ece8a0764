"""Jobs that this machine runs for its own user, to give one command a runner's tokens."""

import json
from collections.abc import Callable
from contextlib import suppress

import trio

from cbfs.chain.instructions import Instruction
from cbfs.chain.jobs.records import AttachLocally, EndJob, RenewJob, job_id_of
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.errors import CbfsError, ConflictError
from cbfs.ids import JobId, Nonce
from cbfs.jobs import attachments
from cbfs.jobs.attach_option import Attach
from cbfs.jobs.client import Jobs
from cbfs.local.messages import Message
from cbfs.local.streams import Operation
from cbfs.processes import wait_for_exit
from cbfs.tasks import background_tasks
from cbfs.volume.client import Client
from cbfs_runner.job_access import JobAccess

_RENEWALS_PER_LEASE = 3
_MOUNT_POLL_INTERVAL = 1.0
_LAST_COMMIT_TIMEOUT = 3600.0


class LocalJobs:
    def __init__(
        self, nursery: trio.Nursery, client: Client, access: JobAccess, is_mounted: Callable[[JobId], bool]
    ) -> None:
        self._is_mounted = is_mounted
        self._nursery = nursery
        self._client = client
        self._ledger = client.ledger
        self._jobs = Jobs(client)
        self._access = access
        self._holds: dict[JobId, trio.CancelScope] = {}
        self._opening = trio.Lock()

    def operations(self) -> dict[str, Operation]:
        return {
            "open_job": self._open,
            "close_job": self._close,
            "call_off_jobs": self._cancel_all,
            "attachment": self._access.operation,
        }

    async def _open(self, arguments: Message) -> Message:
        """The ledger is told a directory's place in the list, and not its name on this machine."""
        own, nonce = await self._ledger.credentials.account(), Nonce.random()
        job_id, least = job_id_of(own, nonce), (await self._ledger.parameters()).min_runner_stake
        wanted = [Attach(*each)._replace(directory=str(index)) for index, each in enumerate(arguments["attachments"])]
        # One at a time, since commands that start together would only race to commit their prefixes.
        async with self._opening:
            prepared = tuple([await attachments.prepare(self._client, each) for each in wanted])
            runner, actor = await self._jobs.chain.runner(own), await self._jobs.deploy(())
            steps: list[Instruction] = [] if runner and runner.stake >= least else [RegisterRunner(least)]
            steps += AttachLocally(nonce, actor, prepared), self._access.acceptance(job_id, 0, len(prepared))
            await self._ledger.submit_all(steps)
        self._holds[job_id] = trio.CancelScope()
        self._nursery.start_soon(self._hold, job_id, arguments["pid"], self._holds[job_id])
        return {"job": str(job_id)}

    async def _hold(self, job_id: JobId, pid: int, scope: trio.CancelScope) -> None:
        with scope:
            async with background_tasks() as nursery:
                nursery.start_soon(self._keep_renewing, job_id)
                await wait_for_exit(pid)
                # Its mounts are committing. What they do not manage to send stays in their caches.
                with trio.move_on_after(_LAST_COMMIT_TIMEOUT):
                    while await trio.to_thread.run_sync(self._is_mounted, job_id):
                        await trio.sleep(_MOUNT_POLL_INTERVAL)
            del self._holds[job_id]
            with suppress(CbfsError):
                await self._close({"job": str(job_id), "reason": "its command was killed", "status": None})

    async def _keep_renewing(self, job_id: JobId) -> None:
        while True:
            await trio.sleep((await self._ledger.parameters()).local_job_lease / _RENEWALS_PER_LEASE)
            with suppress(CbfsError):
                await self._ledger.submit(RenewJob(job_id))

    async def _cancel_all(self, arguments: Message) -> Message:
        for job_id in list(self._holds):
            with suppress(CbfsError):
                await self._close({"job": str(job_id), "reason": arguments["reason"], "status": None})
        return {}

    async def _close(self, arguments: Message) -> Message:
        job_id = JobId.parse(arguments["job"])
        self._access.forget(job_id)
        self._holds.pop(job_id, trio.CancelScope()).cancel()
        result = json.dumps({"status": arguments["status"]}).encode()
        with suppress(ConflictError):
            await self._ledger.submit(EndJob(job_id, arguments["reason"], result))
        job = await self._jobs.chain.job(job_id)
        written = [volume for volume in await self._jobs.volumes(job) if volume.attachment.writes]
        warnings = [each for volume in written for each in await volume.collect()]
        return {"reason": (await self._jobs.chain.job(job_id)).reason, "warnings": warnings}
