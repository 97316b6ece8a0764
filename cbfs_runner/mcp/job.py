"""An MCP task: a server of its own, one tool call, and a result with every secret masked."""

import importlib
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import trio

from cbfs.chain.jobs.specs import McpTask
from cbfs.errors import AuthError, CapacityError, CbfsError, InvalidError, UnavailableError, first_leaf
from cbfs.text import printable
from cbfs_runner.mcp.server_process import open_server
from cbfs_runner.mcp.stdio import ServerOutput, clean_environment, with_values
from cbss_agent.placeholders.redaction import Redactor
from cbss_agent.release.granted import Granted

_log = logging.getLogger(__name__)

# How long a server has to exit once its stdin is closed, and then its pipes to drain.
_GRACE = 2.0
# A message may be this much longer than the result, for its envelope and for escapes that the result does without.
_MESSAGE_FACTOR, _MESSAGE_MARGIN = 6, 1024 * 1024
_MAX_LOG_LINE = 8192


async def perform(
    task: McpTask,
    command: Sequence[str],
    secrets: Mapping[str, Granted],
    *,
    max_bytes: int,
    on_start: Callable[[int], None] = lambda pid: None,
) -> dict[str, Any]:
    """The tool's result in MCP's format. A tool that fails gives one too, with `isError`."""
    arguments = _arguments(task)
    for key, granted in secrets.items():
        if granted.hosts is not None:
            raise AuthError(f"{key} may go only to the hosts in its policy, and an MCP server cannot be held to them")
    values = {key: granted.value for key, granted in secrets.items()}
    redactor = Redactor(values)
    # The SDK takes a second or two to load, which neither other jobs nor a runner with no MCP server should wait for.
    await trio.to_thread.run_sync(importlib.import_module, "cbfs_runner.mcp.session", abandon_on_cancel=True)
    from cbfs_runner.mcp.session import call_tool

    log = _ServerLog(task.server, redactor)
    try:
        async with open_server(command, clean_environment(os.environb, values)) as (process, tree):
            on_start(process.pid)
            stdin, stdout, stderr = process.stdin, process.stdout, process.stderr
            assert stdin and stdout and stderr  # noqa: PT018

            async def send(line: bytes) -> None:
                await stdin.send_all(with_values(line, values))

            async def clear_up_after_exit() -> None:
                # A process that the server left behind would keep its pipes open.
                await process.wait()
                await tree.kill()

            output = ServerOutput(redactor, _MESSAGE_FACTOR * max_bytes + _MESSAGE_MARGIN)
            messages, received = trio.open_memory_channel[bytes](0)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_read_messages, stdout, output, messages, log)
                nursery.start_soon(_read_errors, stderr, redactor, log)
                nursery.start_soon(clear_up_after_exit)
                with received:
                    result = await call_tool(task.tool, arguments, send, received)
                # Notes its descendants while they can still be found through their parents.
                tree.scan()
                await stdin.aclose()
                nursery.cancel_scope.deadline = trio.current_time() + _GRACE
    except BaseExceptionGroup as group:
        if isinstance(error := first_leaf(group), CbfsError):
            raise error.detached() from None
        raise
    finally:
        log.flush()
    if result is None:
        said = f": {log.last_line}" if log.last_line else ""
        raise UnavailableError(
            f"the MCP server {printable(task.server)} ended with status {process.returncode} before it answered{said}"
        )
    if len(json.dumps(result, ensure_ascii=False, separators=(",", ":")).encode()) > max_bytes:
        raise CapacityError(f"the tool's result is larger than the job's limit of {max_bytes:,} bytes")
    return result


def _arguments(task: McpTask) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(arguments := json.loads(task.arguments), dict):
            # What Python reads but JSON in UTF-8 cannot hold: NaN, and half a surrogate pair.
            json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
            return arguments
    raise InvalidError("a tool's arguments must be a JSON object")


class _ServerLog:
    """Takes text that has been masked as a stream, and masks each line again for the encodings that a stream misses."""

    def __init__(self, server: str, redactor: Redactor) -> None:
        self._server, self._redactor = printable(server), redactor
        self._partial = b""
        self.last_line = ""

    def write(self, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            self._record(line)
        if len(self._partial) > _MAX_LOG_LINE:
            self.flush()

    def flush(self) -> None:
        self._record(self._partial)
        self._partial = b""

    def _record(self, line: bytes) -> None:
        if line.strip():
            self.last_line = printable(self._redactor.data(line).rstrip()[:_MAX_LOG_LINE])
            _log.info("%s: %s", self._server, self.last_line)


async def _read_messages(
    stdout: trio.abc.ReceiveStream, output: ServerOutput, messages: trio.MemorySendChannel[bytes], log: _ServerLog
) -> None:
    with messages:
        while True:
            data = bytes(await stdout.receive_some())
            lines, stray = output.feed(data)
            log.write(stray)
            # Once the call is over nobody reads the messages, but the server must not block on a full pipe.
            with suppress(trio.BrokenResourceError):
                for line in lines:
                    await messages.send(line)
            if not data:
                return


async def _read_errors(stderr: trio.abc.ReceiveStream, redactor: Redactor, log: _ServerLog) -> None:
    # If this is cancelled, what the masker holds back is dropped: it may be the start of a value.
    masker = redactor.stream()
    async for data in stderr:
        log.write(masker.feed(bytes(data)))
    log.write(masker.finish())
