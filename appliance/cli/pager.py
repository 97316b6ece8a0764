"""Standard output, through the user's pager if it is a terminal."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import trio

from appliance.cli.output import say
from cbfs.errors import CbfsError

Write = Callable[[bytes], Awaitable[None]]

_SHELL_COULD_NOT_RUN = (126, 127)


def _command() -> str | None:
    chosen = os.environ.get("CBFS_PAGER", os.environ.get("PAGER"))
    if chosen is None:
        return "less -FRX" if shutil.which("less") and os.environ.get("TERM") != "dumb" else None
    program = ""
    with suppress(ValueError, IndexError):
        program = os.path.expandvars(os.path.expanduser(shlex.split(chosen)[0]))
    if program and "=" not in program and not shutil.which(program):
        say(f"The pager {program} was not found. Set CBFS_PAGER to another, or pass --no-pager.")
        return None
    return chosen.strip() or None


async def _write_directly(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


@asynccontextmanager
async def paged(is_wanted: bool) -> AsyncIterator[Write]:
    """The pager starts with the first output. If the user quits it, the block ends early and without an error."""
    command = _command() if is_wanted and sys.stdout.isatty() else None
    if command is None:
        yield _write_directly
        return
    pager: trio.Process | None = None

    async def write(data: bytes) -> None:
        nonlocal pager
        if data and pager is None:
            # Without -R, a PAGER of plain `less` would show the colours' escapes.
            environment = {"LESS": "FRX", **os.environ}
            pager = await trio.lowlevel.open_process(command, shell=True, stdin=subprocess.PIPE, env=environment)
        if pager and pager.stdin:
            await pager.stdin.send_all(data)

    try:
        with suppress(trio.BrokenResourceError):
            yield write
    finally:
        if pager:
            await _wait_for(pager)
    if pager and pager.returncode in _SHELL_COULD_NOT_RUN:
        raise CbfsError(f"the pager `{command}` did not start; set CBFS_PAGER to another, or pass --no-pager")


async def _wait_for(pager: trio.Process) -> None:
    """Ctrl-C is one of a pager's keys. To exit on it would leave the pager and the shell reading one terminal."""
    with trio.CancelScope(shield=True):
        if pager.stdin:
            await pager.stdin.aclose()
        while pager.returncode is None:
            with suppress(KeyboardInterrupt):
                await pager.wait()
