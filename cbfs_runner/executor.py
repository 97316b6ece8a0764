"""Carrying out one job on this machine, within its limits and its operator's rules."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import trio

from cbfs.chain.jobs.records import Job
from cbfs.chain.jobs.specs import CommandTask, HttpTask, JobSpec, McpTask
from cbfs.errors import AuthError, CapacityError, CbfsError
from cbfs.immutable import immutable
from cbfs.secrets.placeholders import PLACEHOLDER
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs_runner import memory_limit
from cbfs_runner.command.job import job_environment, run_command
from cbfs_runner.http.job import perform as perform_http
from cbfs_runner.job_access import JobAccess
from cbfs_runner.mcp.job import perform as perform_mcp
from cbfs_runner.sandbox import WORKING_DIRECTORY, Sandbox, check_variables
from cbss_agent.egress.addresses import AddressGuard
from cbss_agent.placeholders.redaction import Redactor
from cbss_agent.release.granted import Granted

_MAX_NAMES_LOOKED_UP = 32

Attach = Callable[[Job, dict[str, bytes]], AbstractAsyncContextManager[tuple[Path, dict[str, Path]]]]
"""Mounts a job's volumes, given its secrets' values. It yields the job's directory, and each mount point by name."""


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


class Executor:
    def __init__(self, access: JobAccess, rules: Rules, attach: Attach) -> None:
        self._access = access
        self._rules = rules
        self._attach = attach

    async def perform(self, job: Job, spec: JobSpec) -> dict[str, Any]:
        for key in islice(sorted(_placeholders(spec) - {each.key for each in spec.secrets}), _MAX_NAMES_LOOKED_UP):
            if await self._access.is_owners_secret(job, key):
                raise AuthError(f"it asks for {printable(key)}, which it does not declare")
        granted = await self._access.values(job)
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
                result = await perform_http(task, granted, rules.guard, max_bytes=most, retries=spec.bounds.max_retries)
            if spec.verification.runners > 1:
                # Dates and request ids would keep equal answers from agreeing.
                result["headers"] = {name: value for name, value in result["headers"].items() if name == "content-type"}
            return result
        check_variables(granted)
        megabytes = spec.bounds.max_memory_mb
        if isinstance(task, McpTask) and task.server in rules.servers:
            command = rules.sandbox.wrap(rules.servers[task.server], {}, megabytes * 2**20, is_server=True)
            async with background_tasks() as watchers:
                watch = partial(watchers.start_soon, partial(memory_limit.enforce, megabytes=megabytes))
                with _within_wall_time(spec):
                    return await perform_mcp(task, command, granted, max_bytes=most, on_start=watch)
        if isinstance(task, CommandTask) and task.arguments[0] in rules.commands:
            values = {key: each.value for key, each in granted.items()}
            arguments = [rules.commands[task.arguments[0]], *task.arguments[1:]]
            async with self._attach(job, values) as (directory, attached):
                command = rules.sandbox.wrap(arguments, attached, megabytes * 2**20)
                home = str(directory) if rules.sandbox.isolation == "off" else WORKING_DIRECTORY
                variables = job_environment(values, home)
                with _within_wall_time(spec):
                    return await run_command(
                        command, directory, variables, task.stdin, redactor, megabytes=megabytes, most=most
                    )
        raise AuthError(f"its runner does not offer {printable(task.capability)}")


@contextmanager
def _within_wall_time(spec: JobSpec) -> Iterator[None]:
    with trio.move_on_after(spec.bounds.max_wall_time_seconds) as scope:
        yield
    if scope.cancelled_caught:
        raise CapacityError(f"it passed its wall time of {spec.bounds.max_wall_time_seconds} s")
