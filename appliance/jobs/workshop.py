"""Carrying out one job on this machine, within its bounds and its operator's rules."""

import os
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import trio

from appliance.home import Home
from appliance.jobs import commands, directories, memory, mounts
from appliance.jobs.sandbox import WORKING_DIRECTORY, Sandbox, check_variables
from appliance.mounts.registry import MountRecord
from cbfs.chain.client import LedgerClient
from cbfs.errors import AuthError, CapacityError, CbfsError, UnavailableError, UnsentError
from cbfs.immutable import immutable
from cbfs.local.messages import Message
from cbfs.tasks import background_tasks
from cbfs.text import printable, size_text
from cbss_agent.attaching import MODES, Attach
from cbss_agent.chain.job_specs import CommandTask, HttpTask, JobSpec, McpTask
from cbss_agent.chain.jobs import Job
from cbss_agent.placeholders.syntax import PLACEHOLDER
from cbss_agent.runner.entitled import Entitled
from cbss_agent.tasks import http, mcp
from cbss_agent.tasks.addresses import AddressGuard
from cbss_agent.tasks.granted import Granted
from cbss_agent.tasks.redaction import Redactor
from mount.kernel import mountpoint

_NEVER = 86_400.0
_QUOTA_INTERVAL = 0.5
_MOST_NAMES_LOOKED_UP = 32


@immutable
class Rules:
    """What the operator allows: each command's program and each MCP server's command line, by name."""

    commands: Mapping[str, str]
    servers: Mapping[str, tuple[str, ...]]
    guard: AddressGuard
    sandbox: Sandbox


def _placeholders(spec: JobSpec) -> set[str]:
    match spec.task:
        case HttpTask(_, url, headers, body):
            text = " ".join([url, *(value for _, value in headers), body.decode(errors="replace")])
        case McpTask(_, _, text):
            pass
        case CommandTask(arguments):
            text = " ".join(arguments)
        case _:
            text = ""
    return {match[1] or match[2] for match in PLACEHOLDER.finditer(text)}


class Workshop:
    """`home` is the runner's own. Its mounts find the ledger and the runner's socket there."""

    def __init__(self, home: Home, ledger: LedgerClient, entitled: Entitled, rules: Rules) -> None:
        self._home = home
        self._ledger = ledger
        self._entitled = entitled
        self._rules = rules
        self._values: dict[str, dict[str, bytes]] = {}
        self._threads = trio.CapacityLimiter(float("inf"))

    def clear_left_overs(self) -> None:
        """Of jobs that were under way when the runner last ended, and that have gone to others."""
        for path in mountpoint.mounted_filesystems():
            if path.is_relative_to(self._home.path) and mountpoint.is_attached(path):
                mountpoint.detach(path, lazily=True)
        for directory in (self._home.path / "jobs", self._home.caches):
            directories.remove_tree(directory)

    async def values_for_a_mount(self, arguments: Message) -> Message:
        """The mount needs them to resolve placeholders, and to keep the values out of the volume."""
        values = self._values.get(arguments["attachment"].partition(":")[0], {})
        gone = {"error": AuthError.code, "message": "the job has ended"}
        return {
            key: {"version": 1, "value": values[key].hex()} if key in values else gone for key in arguments["known"]
        }

    async def perform(self, job: Job, spec: JobSpec) -> dict[str, Any]:
        for key in islice(sorted(_placeholders(spec) - {each.key for each in spec.secrets}), _MOST_NAMES_LOOKED_UP):
            if await self._entitled.is_owners_secret(job, key):
                raise AuthError(f"it asks for {printable(key)}, which it does not declare")
        granted = await self._entitled.values(job)
        redactor = Redactor({key: each.value for key, each in granted.items()})
        try:
            return await self._carry_out(job, spec, granted, redactor)
        except (CbfsError, OSError) as error:
            kind, text = (type(error), str(error)) if isinstance(error, CbfsError) else (CbfsError, error.strerror)
            raise kind(redactor.text(text or "a system call failed")) from None

    async def _carry_out(
        self, job: Job, spec: JobSpec, granted: dict[str, Granted], redactor: Redactor
    ) -> dict[str, Any]:
        task, rules, most = spec.task, self._rules, spec.result_schema.max_return_bytes
        if isinstance(task, HttpTask):
            with _within_wall_time(spec):
                result = await http.perform(task, granted, rules.guard, max_bytes=most, retries=spec.bounds.max_retries)
            if spec.verification.runners > 1:
                # Dates and request ids would keep equal answers from agreeing.
                result["headers"] = {name: value for name, value in result["headers"].items() if name == "content-type"}
            return result
        check_variables(granted)
        if isinstance(task, McpTask) and task.server in rules.servers:
            command = rules.sandbox.wrap(
                rules.servers[task.server], {}, spec.bounds.max_memory_mb * 2**20, is_server=True
            )
            async with background_tasks() as watchers:
                watch = partial(watchers.start_soon, partial(memory.hold_to, megabytes=spec.bounds.max_memory_mb))
                with _within_wall_time(spec):
                    return await mcp.perform(task, command, granted, max_bytes=most, on_start=watch)
        if isinstance(task, CommandTask) and task.arguments[0] in rules.commands:
            return await self._run_command(
                job, spec, task, {key: each.value for key, each in granted.items()}, redactor
            )
        raise AuthError(f"its runner does not offer {printable(task.capability)}")

    async def _run_command(
        self, job: Job, spec: JobSpec, task: CommandTask, values: dict[str, bytes], redactor: Redactor
    ) -> dict[str, Any]:
        sandbox, megabytes = self._rules.sandbox, spec.bounds.max_memory_mb
        async with self._mounted(job, values) as (directory, records), background_tasks() as watchers:
            for index, record in enumerate(records):
                watchers.start_soon(self._hold_to_quota, job, index, record)
            attached = {Path(record.path).name: Path(record.path) for record in records}
            command = sandbox.wrap(
                [self._rules.commands[task.arguments[0]], *task.arguments[1:]], attached, megabytes * 2**20
            )
            variables = commands.environment(
                values, str(directory) if sandbox.isolation == "off" else WORKING_DIRECTORY
            )
            with _within_wall_time(spec):
                most = spec.result_schema.max_return_bytes
                result = await commands.run(
                    command, directory, variables, task.stdin, redactor, megabytes=megabytes, most=most
                )
            for index, record in enumerate(records):
                await self._check_quota(job, index, record)
            return result

    async def _check_quota(self, job: Job, index: int, record: MountRecord) -> None:
        if not record.read_only and await trio.to_thread.run_sync(mounts.has_met_quota, record, limiter=self._threads):
            raise CapacityError(
                f"it met its quota of {size_text(job.attachments[index].max_bytes)} on volume {record.volume}"
            )

    async def _hold_to_quota(self, job: Job, index: int, record: MountRecord) -> None:
        while not record.read_only:
            await trio.sleep(_QUOTA_INTERVAL)
            await self._check_quota(job, index, record)

    async def _record(self, job: Job, index: int, directory: Path, keys: list[str]) -> MountRecord:
        attachment, attached = job.attachments[index], await self._entitled.attached(job, index)
        name = (await self._ledger.volume(attachment.volume_id)).volume.volume_name
        wanted = Attach(
            name,
            os.fsdecode(b"/".join(attached.prefix)),
            MODES[attachment.access_mode],
            str(directory / attachment.name),
        )
        Path(wanted.directory).mkdir()
        return replace(mounts.record_of(self._home, str(job.job_id), index, wanted, keys), sync_interval=_NEVER)

    @asynccontextmanager
    async def _mounted(self, job: Job, values: dict[str, bytes]) -> AsyncIterator[tuple[Path, list[MountRecord]]]:
        """The mounts are committed only if the command runs to its end, so a job that is stopped leaves no half."""
        directory, records = self._home.path / "jobs" / f"{job.short}-{len(job.attempts)}", []
        in_thread = partial(trio.to_thread.run_sync, limiter=self._threads)
        directory.mkdir(parents=True)
        self._values[str(job.job_id)] = values
        try:
            for index in range(len(job.attachments)):
                records.append(record := await self._record(job, index, directory, list(values)))
                try:
                    await in_thread(mounts.start(record, commits_if_orphaned=False).wait)
                except CbfsError as error:
                    raise type(error)(f"volume {record.volume} could not be mounted ({error.code})") from None
            yield directory, records
            for record in records:
                try:
                    await in_thread(mounts.commit_and_stop, record, abandon_on_cancel=True)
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
                directories.remove_empty(self._home.caches)


def _dismantle(directory: Path, records: list[MountRecord]) -> None:
    for record in records:
        mounts.abandon(record)
        mounts.clear_away(record)
    if not any(mountpoint.is_attached(Path(record.path)) for record in records):
        directories.remove_tree(directory)


@contextmanager
def _within_wall_time(spec: JobSpec) -> Iterator[None]:
    with trio.move_on_after(spec.bounds.max_wall_time_seconds) as scope:
        yield
    if scope.cancelled_caught:
        raise CapacityError(f"it passed its wall time of {spec.bounds.max_wall_time_seconds} s")
