"""What goes into a stdio MCP server and what may come out of it. There is no I/O here."""

import os
from collections.abc import Iterable, Mapping

from cbfs.errors import CapacityError, InvalidError
from cbfs.secrets.placeholders import Edit, apply_edits
from cbfs.text import printable
from cbss_agent.placeholders import json_text
from cbss_agent.placeholders.filling import Filler
from cbss_agent.placeholders.redaction import Redactor

_BASE_VARIABLES = ("HOME", "LANG", "LC_ALL", "LC_CTYPE", "LOGNAME", "PATH", "SHELL", "TERM", "TMPDIR", "TZ", "USER")
_METHODS_WITH_ARGUMENTS = ("tools/call", "prompts/get")


def clean_environment(
    inherited: Mapping[bytes, bytes], values: Mapping[str, bytes], passed: Iterable[str] = ()
) -> dict[bytes, bytes]:
    names = map(os.fsencode, (*_BASE_VARIABLES, *passed))
    environment = {name: inherited[name] for name in names if name in inherited}
    for key, value in values.items():
        if b"\0" in value:
            raise InvalidError(f"the value of {printable(key)} holds a NUL, which no environment variable can")
        environment[os.fsencode(key)] = value
    return environment


def with_values(line: bytes, values: Mapping[str, bytes]) -> bytes:
    """A client's message or batch, with the strings among its arguments filled in and every other byte as it was."""
    if not values or (b"$" not in line and b"\\u0024" not in line):
        return line
    parsed = json_text.parsed(line)
    messages = {(index,): each for index, each in enumerate(parsed)} if isinstance(parsed, list) else {(): parsed}
    places = {
        (*path, "params", "arguments")
        for path, message in messages.items()
        if isinstance(message, dict) and message.get("method") in _METHODS_WITH_ARGUMENTS
    }
    if not places:
        return line
    filler = Filler(values)
    edits = [
        Edit(*match.span(), filler.json_string(match[0]))
        for path, match in json_text.string_values(line)
        if path[:2] in places or path[:3] in places
    ]
    return apply_edits(line, edits)


class Lines:
    """Cuts a stream into lines, each with its newline. An empty piece is the end of the stream."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._partial = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        self._partial += data
        lines = []
        if b"\n" in data or not data:
            *whole, rest = bytes(self._partial).split(b"\n")
            lines = [line + b"\n" for line in whole] + ([rest] if rest and not data else [])
            self._partial = bytearray(rest if data else b"")
        if max(map(len, [self._partial, *lines])) > self._longest:
            raise CapacityError(f"an MCP message is larger than the limit of {self._longest:,} bytes")
        return lines


class ServerOutput:
    """Masks a server's stdout, and separates its messages from anything else that it prints there."""

    def __init__(self, redactor: Redactor, longest: int) -> None:
        self._redactor, self._lines = redactor, Lines(longest)
        # A printed value may run over several lines, so these are masked as one stream.
        self._stray = redactor.stream()

    def feed(self, data: bytes) -> tuple[list[bytes], bytes]:
        """The messages that are now complete, and the other text. An empty piece is the end of the stream."""
        messages, stray = [], []
        for line in self._lines.feed(data):
            parsed = json_text.parsed(line)
            first = parsed[0] if isinstance(parsed, list) and parsed else parsed
            if isinstance(first, dict) and first.keys() & {"jsonrpc", "id", "method"}:
                messages.append(self._redactor.json(line))
            else:
                stray.append(self._stray.feed(line))
        if not data:
            stray.append(self._stray.finish())
        return messages, self._redactor.data(b"".join(stray))
