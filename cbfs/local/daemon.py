"""Calling a daemon at its socket. The blocking form loads no event loop, so that a command starts quickly."""

import math
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cbfs import locks
from cbfs.errors import UnavailableError
from cbfs.local.messages import Message, NotRunningError, read_answer, request_line, short_address

_IDLE_TIMEOUT = 40.0


class Daemon:
    """A call's `timeout` limits how long the daemon may send nothing. One that is working sends heartbeats."""

    def __init__(self, name: str, socket_path: Path) -> None:
        self.name = name
        """What error messages call it."""
        self.socket = socket_path
        self.lock = socket_path.with_suffix(".lock")

    def is_running(self) -> bool:
        """True also while it is starting, restarting or stopping, when nothing listens at its socket."""
        return not locks.is_free(self.lock)

    def call(self, operation: str, timeout: float | None = _IDLE_TIMEOUT, /, **arguments: Any) -> Message:
        with self._translating_errors(), socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            with short_address(self.socket) as address:
                connection.connect(address)
            connection.sendall(request_line(operation, arguments))
            with connection.makefile("rb") as stream:
                line = stream.readline()
        return read_answer(line, self.name)

    async def call_async(self, operation: str, timeout: float | None = _IDLE_TIMEOUT, /, **arguments: Any) -> Message:
        from cbfs.local.streams import exchange

        with self._translating_errors():
            request = request_line(operation, arguments)
            line = await exchange(self.socket, request, math.inf if timeout is None else timeout)
        return read_answer(line, self.name)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunningError(f"{self.name} is not running") from None
        except TimeoutError:
            raise UnavailableError(f"{self.name} did not answer in time") from None
        except (ConnectionError, BlockingIOError):
            raise UnavailableError(f"{self.name} stopped before it answered") from None
