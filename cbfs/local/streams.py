"""Both ends of a local socket under trio. A connection carries one call."""

import json
import logging
import os
import socket
import struct
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import trio

from cbfs.errors import AuthError, CbfsError, InvalidError
from cbfs.local.messages import (
    MAX_REQUEST_SIZE,
    VERSION,
    Message,
    answer_line,
    read_answer,
    request_line,
    short_address,
    translating,
)

log = logging.getLogger(__name__)

Operation = Callable[[Message], Awaitable[Message]]

_PEER = struct.Struct("iII")
_LINE_TIMEOUT = 10.0


async def _read_line(stream: trio.SocketStream, limit: float) -> bytes:
    line = bytearray()
    while not line.endswith(b"\n") and (chunk := await stream.receive_some()):
        line += chunk
        if len(line) > limit:
            raise InvalidError("the request is too long")
    return bytes(line)


async def call(path: Path, peer: str, operation: str, timeout: float, /, **arguments: Any) -> Message:
    with translating(peer):
        try:
            with trio.fail_after(timeout), trio.socket.socket(socket.AF_UNIX) as connection:
                with short_address(path) as address:
                    await connection.connect(address)
                stream = trio.SocketStream(connection)
                await stream.send_all(request_line(operation, arguments))
                return read_answer(await _read_line(stream, float("inf")), peer)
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
    """Runs until cancelled. The caller must hold whatever lock makes `path` its own."""

    async def answer(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, trio.TooSlowError):
            try:
                line = answer_line(await _dispatch(stream, operations))
            except CbfsError as error:
                line = answer_line(error)
            # An operation that stops this server must still get its answer out.
            with trio.move_on_after(_LINE_TIMEOUT, shield=True):
                await stream.send_all(line)

    path.unlink(missing_ok=True)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        with short_address(path) as address:
            await listener.bind(address)
        try:
            path.chmod(0o600)
            listener.listen(1024)
            task_status.started()
            await trio.serve_listeners(answer, [trio.SocketListener(listener)])
        finally:
            path.unlink(missing_ok=True)


async def _dispatch(stream: trio.SocketStream, operations: Mapping[str, Operation]) -> Message:
    _, uid, _ = _PEER.unpack(stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
    if uid != os.geteuid():
        raise AuthError("this socket serves only the user who started it")
    with trio.fail_after(_LINE_TIMEOUT):
        line = await _read_line(stream, MAX_REQUEST_SIZE)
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
