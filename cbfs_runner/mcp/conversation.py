"""The messages in each direction. Each has a thread, because either side may stop reading while the other writes."""

import json
import os
import select
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress

from cbfs.errors import CapacityError, InvalidError
from cbfs_runner.mcp.stdio import Lines, ServerOutput, with_values
from cbss_agent.placeholders.redaction import Redactor

MAX_MESSAGE_SIZE = 256 * 1024 * 1024
_CHUNK_SIZE = 64 * 1024
_INVALID_PARAMS = -32602


class Conversation:
    """`over` is set when either direction has ended, and `failure` if a message was too large to pass."""

    def __init__(self, values: Mapping[str, bytes], redactor: Redactor, to_server: int, from_server: int) -> None:
        self._values, self._redactor = values, redactor
        self._to_server, self._from_server = to_server, from_server
        self._stdout = threading.Lock()
        self.over = threading.Event()
        self.failure: CapacityError | None = None
        self.requests = threading.Thread(target=self._pass_requests, daemon=True)
        self.replies = threading.Thread(target=self._pass_replies, daemon=True)

    def _pass_requests(self) -> None:
        lines = Lines(MAX_MESSAGE_SIZE)
        try:
            with suppress(OSError):
                for piece in _pieces(0):
                    for line in lines.feed(piece):
                        self._pass_request(line)
        except CapacityError as error:
            self.failure = error
        finally:
            os.close(self._to_server)
            self.over.set()

    def _pass_request(self, line: bytes) -> None:
        try:
            _write(self._to_server, with_values(line, self._values))
        except InvalidError as error:
            sent = json.loads(line.decode(errors="replace"))
            refusals = [
                {"jsonrpc": "2.0", "id": each["id"], "error": {"code": _INVALID_PARAMS, "message": str(error)}}
                for each in (sent if isinstance(sent, list) else [sent])
                if isinstance(each, dict) and "id" in each and "method" in each
            ]
            if refusals:
                self._tell_client(json.dumps(refusals if isinstance(sent, list) else refusals[0]).encode() + b"\n")

    def _pass_replies(self) -> None:
        output = ServerOutput(self._redactor, MAX_MESSAGE_SIZE)
        try:
            with suppress(OSError):
                for piece in _pieces(self._from_server):
                    messages, stray = output.feed(piece)
                    for message in messages:
                        self._tell_client(message)
                    with suppress(OSError):
                        _write(2, stray)
        except CapacityError as error:
            self.failure = error
        finally:
            os.close(self._from_server)
            self.over.set()

    def _tell_client(self, message: bytes) -> None:
        with self._stdout:
            _write(1, message)


def _pieces(descriptor: int) -> Iterator[bytes]:
    """The last is empty. A client may hand us descriptors that do not block."""
    piece = None
    while piece != b"":
        try:
            yield (piece := os.read(descriptor, _CHUNK_SIZE))
        except BlockingIOError:
            select.select([descriptor], [], [])


def _write(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
