"""A server that lives for one task, and takes what it started with it when it goes."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from cbfs.errors import InvalidError, NotFoundError, UnavailableError
from cbfs.text import printable

_KILL_PATIENCE = 2.0
_POLL_INTERVAL = 0.01


class Family:
    """A session's leader, its members, and their descendants in any session.

    One that has both left the session and lost its parent is known only if `living` saw it before that.
    """

    def __init__(self, leader: int) -> None:
        self._leader = leader
        # With its start time, a number cannot be mistaken for a later process's.
        self._known: set[tuple[int, bytes]] = set()

    def living(self) -> list[int]:
        children: dict[int, list[tuple[int, bytes]]] = {}
        waiting = []
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as status:
                fields = status.read().rpartition(b")")[2].split()
                if fields[0] != b"Z":
                    children.setdefault(int(fields[1]), []).append(process := (pid, fields[19]))
                    if int(fields[3]) == self._leader or process in self._known:
                        waiting.append(process)
        self._known = set()
        while waiting:
            self._known.add(process := waiting.pop())
            waiting += children.pop(process[0], [])
        return [pid for pid, _ in self._known]

    async def kill(self) -> None:
        # One may fork between the look and the kill.
        with trio.move_on_after(_KILL_PATIENCE):
            while living := self.living():
                for pid in living:
                    with suppress(ProcessLookupError, PermissionError):
                        os.kill(pid, signal.SIGKILL)
                await trio.sleep(_POLL_INTERVAL)


@asynccontextmanager
async def open_server(
    command: Sequence[str], environment: Mapping[bytes, bytes]
) -> AsyncIterator[tuple[trio.Process, Family]]:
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
    family = Family(process.pid)
    try:
        yield process, family
    finally:
        with trio.CancelScope(shield=True):
            await family.kill()
            process.kill()
            with trio.move_on_after(_KILL_PATIENCE):
                await process.wait()
            for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
                await pipe.aclose()
