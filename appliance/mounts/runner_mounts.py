"""The mounts of a runner's jobs: made for each job, limited to its quota, and committed if it runs to its end."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio

from appliance.mounts import job_directories, job_mounts
from appliance.mounts.registry import MountRecord
from cbfs.chain.client import LedgerClient
from cbfs.chain.jobs.records import Job
from cbfs.errors import AuthError, CapacityError, CbfsError, UnavailableError, UnsentError
from cbfs.home.layout import Home
from cbfs.jobs.attach_option import MODES, Attach
from cbfs.local.messages import Message
from cbfs.tasks import background_tasks
from cbfs.text import size_text
from cbfs_runner.job_access import JobAccess
from mount.kernel import mountpoint

_NEVER = 86_400.0
_QUOTA_INTERVAL = 0.5


class RunnerMounts:
    """`home` is the runner's own. Its mounts find the ledger and the runner's socket there."""

    def __init__(self, home: Home, ledger: LedgerClient, access: JobAccess) -> None:
        self._home = home
        self._ledger = ledger
        self._access = access
        self._values: dict[str, dict[str, bytes]] = {}
        self._threads = trio.CapacityLimiter(float("inf"))

    def clear_left_overs(self) -> None:
        """Removes the mounts and files of jobs that were running when the runner last stopped. Others have them now."""
        for path in mountpoint.mounted_filesystems():
            if path.is_relative_to(self._home.path) and mountpoint.is_attached(path):
                mountpoint.detach(path, lazily=True)
        for directory in (self._home.path / "jobs", self._home.caches):
            job_directories.remove_tree(directory)

    async def values_for_a_mount(self, arguments: Message) -> Message:
        """The mount needs them to resolve placeholders, and to keep the values out of the volume."""
        values = self._values.get(arguments["attachment"].partition(":")[0], {})
        gone = {"error": AuthError.code, "message": "the job has ended"}
        return {
            key: {"version": 1, "value": values[key].hex()} if key in values else gone for key in arguments["known"]
        }

    @asynccontextmanager
    async def attach(self, job: Job, values: dict[str, bytes]) -> AsyncIterator[tuple[Path, dict[str, Path]]]:
        async with self._mounted(job, values) as (directory, records), background_tasks() as watchers:
            for index, record in enumerate(records):
                watchers.start_soon(self._enforce_quota, job, index, record)
            yield directory, {Path(record.path).name: Path(record.path) for record in records}
            for index, record in enumerate(records):
                await self._check_quota(job, index, record)

    async def _check_quota(self, job: Job, index: int, record: MountRecord) -> None:
        if record.read_only:
            return
        if await trio.to_thread.run_sync(job_mounts.has_met_quota, record, limiter=self._threads):
            quota = size_text(job.attachments[index].max_bytes)
            raise CapacityError(f"it met its quota of {quota} on volume {record.volume}")

    async def _enforce_quota(self, job: Job, index: int, record: MountRecord) -> None:
        while not record.read_only:
            await trio.sleep(_QUOTA_INTERVAL)
            await self._check_quota(job, index, record)

    async def _record(self, job: Job, index: int, directory: Path, keys: list[str]) -> MountRecord:
        attachment, attached = job.attachments[index], await self._access.attached(job, index)
        name = (await self._ledger.volume(attachment.volume_id)).volume.volume_name
        prefix = os.fsdecode(b"/".join(attached.prefix))
        wanted = Attach(name, prefix, MODES[attachment.access_mode], str(directory / attachment.name))
        Path(wanted.directory).mkdir()
        return replace(job_mounts.record_of(self._home, str(job.job_id), index, wanted, keys), sync_interval=_NEVER)

    @asynccontextmanager
    async def _mounted(self, job: Job, values: dict[str, bytes]) -> AsyncIterator[tuple[Path, list[MountRecord]]]:
        """The mounts are committed only if the command runs to its end, so a stopped job publishes nothing."""
        directory, records = self._home.path / "jobs" / f"{job.short}-{len(job.attempts)}", []
        in_thread = partial(trio.to_thread.run_sync, limiter=self._threads)
        directory.mkdir(parents=True)
        self._values[str(job.job_id)] = values
        try:
            for index in range(len(job.attachments)):
                records.append(record := await self._record(job, index, directory, list(values)))
                try:
                    await in_thread(job_mounts.start(record, commits_if_orphaned=False).wait)
                except CbfsError as error:
                    raise type(error)(f"volume {record.volume} could not be mounted ({error.code})") from None
            yield directory, records
            for record in records:
                try:
                    await in_thread(job_mounts.commit_and_stop, record, abandon_on_cancel=True)
                except CbfsError as error:
                    # The rest of such an error names files.
                    cause = (
                        str(error).splitlines()[0] if isinstance(error, UnsentError | UnavailableError) else error.code
                    )
                    raise type(error)(f"its changes to volume {record.volume} were not sent: {cause}") from None
        finally:
            del self._values[str(job.job_id)]
            with trio.CancelScope(shield=True):
                await in_thread(_dismantle, directory, records)
            if not self._values:
                # One is made for each volume's name, and only now can no job be about to use it.
                job_directories.remove_empty(self._home.caches)


def _dismantle(directory: Path, records: list[MountRecord]) -> None:
    for record in records:
        job_mounts.abandon(record)
        job_mounts.remove_left_overs(record)
    if not any(mountpoint.is_attached(Path(record.path)) for record in records):
        job_directories.remove_tree(directory)
