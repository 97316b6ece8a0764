"""The lines on a local socket, and a blocking call that needs no event loop and so starts quickly."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cbfs.errors import CbfsError, DecodeError, UnavailableError, from_code

VERSION = 1
MAX_REQUEST_SIZE = 2**20
SILENCE = 40.0
"""How long a daemon may say nothing before a caller that needs its answer gives up."""

Message = dict[str, Any]


class NotRunningError(UnavailableError):
    """Nothing listens at the socket."""


@contextmanager
def short_address(path: os.PathLike[str]) -> Iterator[str]:
    """A socket's address is at most 107 bytes, so it is reached through its open directory."""
    directory, name = os.path.split(path)
    descriptor = os.open(directory, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)


def request_line(operation: str, arguments: Message) -> bytes:
    return json.dumps({"version": VERSION, "operation": operation, "arguments": arguments}).encode() + b"\n"


def answer_line(answer: Message | CbfsError) -> bytes:
    document = {"error": answer.code, "message": str(answer)} if isinstance(answer, CbfsError) else {"result": answer}
    return json.dumps(document).encode() + b"\n"


def read_answer(line: bytes, peer: str) -> Message:
    if not line.endswith(b"\n"):
        raise UnavailableError(f"{peer} stopped before it answered")
    try:
        document = json.loads(line)
        if "error" in document:
            raise from_code(document["error"], document["message"])
        return {**document["result"]}
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DecodeError(f"the answer of {peer} is malformed") from None


@contextmanager
def translating(peer: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"{peer} is not running") from None
    except TimeoutError:
        raise UnavailableError(f"{peer} did not answer in time") from None
    except (ConnectionError, BlockingIOError):
        raise UnavailableError(f"{peer} stopped before it answered") from None


def call(path: os.PathLike[str], peer: str, operation: str, timeout: float | None, /, **arguments: Any) -> Message:
    """`peer` names the other side in errors. `timeout` is how long it may be silent, which a working one is not."""
    with translating(peer), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        with short_address(path) as address:
            connection.connect(address)
        connection.sendall(request_line(operation, arguments))
        with connection.makefile("rb") as stream:
            return read_answer(stream.readline(), peer)
