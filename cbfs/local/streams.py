"""Both ends of a local socket under trio. A connection carries one call."""

import json
import logging
import math
import os
import socket
import struct
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from cbfs.errors import AuthError, CbfsError, InvalidError
from cbfs.local.messages import MAX_REQUEST_SIZE, VERSION, Message, answer_line, short_address
from cbfs.tasks import background_tasks

log = logging.getLogger(__name__)

Operation = Callable[[Message], Awaitable[Message]]

_PEER = struct.Struct("iII")
_REQUEST_TIMEOUT, _ANSWER_TIMEOUT = 60.0, 10.0
_HEARTBEAT_INTERVAL = 1.0


async def _receive(stream: trio.SocketStream, timeout: float) -> bytes | bytearray:
    with trio.move_on_after(timeout):
        return await stream.receive_some()
    # This process may have been the one that stalled, so look once more for bytes that arrived meanwhile.
    try:
        return os.read(stream.socket.fileno(), 2**16)
    except BlockingIOError:
        raise trio.TooSlowError from None


async def _read_line(stream: trio.SocketStream, limit: float, timeout: float) -> bytes:
    line = bytearray()
    while not line.endswith(b"\n") and (chunk := await _receive(stream, timeout)):
        line += chunk
        if len(line) > limit:
            raise InvalidError("the request is too long")
    return bytes(line)


async def _send(stream: trio.SocketStream, line: bytes, timeout: float) -> None:
    rest = memoryview(line)
    while rest:
        with trio.fail_after(timeout):
            rest = rest[await stream.socket.send(rest) :]


class _Heartbeats:
    def __init__(self) -> None:
        self._callers: dict[trio.SocketStream, None] = {}
        self._has_callers = trio.Event()

    @contextmanager
    def to(self, stream: trio.SocketStream) -> Iterator[None]:
        self._callers[stream] = None
        self._has_callers.set()
        try:
            yield
        finally:
            del self._callers[stream]

    async def run(self) -> None:
        while True:
            await self._has_callers.wait()
            await trio.sleep(_HEARTBEAT_INTERVAL)
            for stream in self._callers:
                # An operation goes on though its caller has gone, or has stopped reading.
                with suppress(OSError):
                    os.write(stream.socket.fileno(), b" ")
            if not self._callers:
                self._has_callers = trio.Event()


async def exchange(path: Path, request: bytes, timeout: float) -> bytes:
    """Sends one line and returns the line that answers it. It fails with the errors that a blocking socket raises."""
    try:
        with trio.socket.socket(socket.AF_UNIX) as connection:
            with short_address(path) as address, trio.fail_after(timeout):
                await connection.connect(address)
            stream = trio.SocketStream(connection)
            await _send(stream, request, timeout)
            return await _read_line(stream, math.inf, timeout)
    except trio.TooSlowError:
        raise TimeoutError from None
    except trio.BrokenResourceError:
        raise ConnectionError from None


async def serve(
    path: Path,
    operations: Mapping[str, Operation],
    *,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled. The caller must hold the lock that guards `path`."""
    heartbeats = _Heartbeats()

    async def answer(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, ConnectionError, trio.TooSlowError):
            try:
                with heartbeats.to(stream):
                    line = answer_line(await _dispatch(stream, operations))
            except CbfsError as error:
                line = answer_line(error)
            # An operation that stops this server must still get its answer out.
            with trio.CancelScope(shield=True):
                await _send(stream, line, _ANSWER_TIMEOUT)

    path.unlink(missing_ok=True)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        with short_address(path) as address:
            await listener.bind(address)
        try:
            path.chmod(0o600)
            listener.listen(1024)
            task_status.started()
            async with background_tasks() as nursery:
                nursery.start_soon(heartbeats.run)
                await trio.serve_listeners(answer, [trio.SocketListener(listener)])
        finally:
            path.unlink(missing_ok=True)


async def _dispatch(stream: trio.SocketStream, operations: Mapping[str, Operation]) -> Message:
    _, uid, _ = _PEER.unpack(stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
    if uid != os.geteuid():
        raise AuthError("this socket serves only the user who started it")
    line = await _read_line(stream, MAX_REQUEST_SIZE, _REQUEST_TIMEOUT)
    try:
        request = json.loads(line)
        if request["version"] != VERSION or request["operation"] not in operations:
            raise InvalidError("a daemon of another release is running; run `cbfs down` and try again")
        operation, arguments = operations[request["operation"]], dict(request["arguments"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InvalidError("the request is malformed") from None
    try:
        return await operation(arguments)
    except CbfsError:
        raise
    except Exception as error:
        log.exception("the operation %s failed", request["operation"])
        raise CbfsError(f"the daemon failed with {type(error).__name__}; its log has more") from None
