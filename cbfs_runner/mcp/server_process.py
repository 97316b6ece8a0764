"""An MCP server's process. It lives for one task, and whatever it started is killed with it."""

import os
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

import trio

from cbfs.errors import InvalidError, NotFoundError, UnavailableError
from cbfs.text import printable
from cbfs_runner.process_tree import GRACE, ProcessTree


@asynccontextmanager
async def open_server(
    command: Sequence[str], environment: Mapping[bytes, bytes]
) -> AsyncIterator[tuple[trio.Process, ProcessTree]]:
    if not command or not command[0]:
        raise InvalidError("there is no command for the MCP server")
    try:
        process = await trio.lowlevel.open_process(
            list(command),
            env={os.fsdecode(name): os.fsdecode(value) for name, value in environment.items()},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
    except OSError as error:
        kind = NotFoundError if isinstance(error, FileNotFoundError) else UnavailableError
        raise kind(f"{printable(command[0])} cannot be run: {error.strerror}") from None
    tree = ProcessTree(process.pid)
    try:
        yield process, tree
    finally:
        with trio.CancelScope(shield=True):
            await tree.kill()
            with trio.move_on_after(GRACE):
                await process.wait()
            for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
                await pipe.aclose()
