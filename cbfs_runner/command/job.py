"""A command job's process."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import trio

from cbfs.errors import InvalidError
from cbfs.processes import wait_for_exit
from cbfs.tasks import background_tasks, task_group
from cbfs_runner import memory_limit
from cbfs_runner.process_tree import ProcessTree, signal_on_parent_death
from cbfs_runner.runner import encoded
from cbss_agent.placeholders.redaction import Redactor

_INHERITED = ("PATH", "LANG", "LC_ALL", "TZ")
_LAST_OUTPUT_TIMEOUT, _LAST_OUTPUT_STEPS = 2.0, 40


def job_environment(values: Mapping[str, bytes], home: str) -> dict[bytes, bytes]:
    if key := next((key for key, value in values.items() if b"\0" in value), None):
        raise InvalidError(f"the value of {key} holds a NUL, which no environment variable can")
    base = {name: os.environ[name] for name in _INHERITED if name in os.environ} | {"HOME": home}
    return {os.fsencode(name): os.fsencode(value) for each in (base, values) for name, value in each.items()}


def _stream(pipe: IO[bytes] | None) -> trio.lowlevel.FdStream:
    with cast(IO[bytes], pipe) as file:
        return trio.lowlevel.FdStream(os.dup(file.fileno()))


async def _feed(stream: trio.lowlevel.FdStream, data: bytes) -> None:
    with suppress(trio.BrokenResourceError):
        async with stream:
            await stream.send_all(data)


async def _keep_tail(stream: trio.lowlevel.FdStream, redactor: Redactor, kept: bytearray, most: int) -> None:
    """It is masked before it is cut, so that no cut leaves half of a value."""
    masker = redactor.stream()
    async with stream:
        async for chunk in stream:
            kept += masker.feed(bytes(chunk))
            del kept[:-most]
    kept += masker.finish()


def _result(status: int, outputs: Mapping[str, bytearray], redactor: Redactor, most: int) -> dict[str, Any]:
    texts = {name: redactor.data(bytes(data)).decode(errors="replace") for name, data in outputs.items()}
    result: dict[str, Any] = {"status": status if status >= 0 else 128 - status, **texts}
    while len(encoded(result)) > most:
        longest = max(texts, key=lambda name: len(result[name]))
        result |= {longest: result[longest][len(result[longest]) // 8 + 1 :], "truncated": True}
    return result


async def _cancel_after_last_output(pumps: trio.CancelScope) -> None:
    """In many steps, so that the pipes are still emptied if this process is held up for the whole time."""
    for _ in range(_LAST_OUTPUT_STEPS):
        await trio.sleep(_LAST_OUTPUT_TIMEOUT / _LAST_OUTPUT_STEPS)
    pumps.cancel()


async def run_command(
    command: Sequence[str],
    directory: Path,
    variables: Mapping[bytes, bytes],
    stdin: bytes,
    redactor: Redactor,
    *,
    megabytes: int,
    most: int,
) -> dict[str, Any]:
    """It is started from this thread, because the kernel ties its life to the thread that starts it."""
    process = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=directory,
        env=variables,
        umask=0o022,
        start_new_session=True,
        preexec_fn=partial(signal_on_parent_death, signal.SIGKILL),
    )
    tree, outputs = ProcessTree(process.pid), {"stdout": bytearray(), "stderr": bytearray()}
    try:
        async with background_tasks() as timers, task_group() as pumps:
            pumps.start_soon(_feed, _stream(process.stdin), stdin)
            for name, pipe in (("stdout", process.stdout), ("stderr", process.stderr)):
                pumps.start_soon(_keep_tail, _stream(pipe), redactor, outputs[name], most)
            async with background_tasks() as watchers:
                watchers.start_soon(memory_limit.enforce, process.pid, megabytes)
                await wait_for_exit(process.pid)
            await tree.kill()
            timers.start_soon(_cancel_after_last_output, pumps.cancel_scope)
    finally:
        with trio.CancelScope(shield=True):
            await tree.kill()
            await wait_for_exit(process.pid)
        status = process.wait()
    return _result(status, outputs, redactor, most)
