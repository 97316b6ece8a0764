"""The encoding of requests and answers on a local socket."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cbfs.errors import CbfsError, DecodeError, UnavailableError, from_code

VERSION = 1
MAX_REQUEST_SIZE = 2**20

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
