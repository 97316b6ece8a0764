"""JSON as text. It is edited a token at a time, so that numbers, order and spacing stay as their writer had them."""

import json
import re
from collections.abc import Iterator

from cbss_agent.placeholders.escaping import double_quoted

STRING = r'"(?:[^"\\]++|\\.)*+"'
_TOKEN = re.compile(rf"{STRING}|[\[\]{{}},]".encode())

Path = tuple[str | int | None, ...]


def parsed(data: bytes) -> object:
    """Returns the parsed document, or None if it is not JSON."""
    try:
        return json.loads(data.decode(errors="surrogateescape"), parse_int=float)
    except (ValueError, RecursionError):
        return None


def unquoted(token: bytes) -> str:
    text: str = json.loads(token.decode(errors="surrogateescape"), strict=False)
    return text


def quoted(text: str) -> bytes:
    # Half a surrogate pair has no UTF-8, and Python's escape for it is also JSON's.
    return f'"{double_quoted(text)}"'.encode(errors="backslashreplace")


def string_values(document: bytes) -> Iterator[tuple[Path, re.Match[bytes]]]:
    """Each string of a valid document that is not a member's name, with the names and indices that lead to it."""
    path: list[str | int | None] = []
    for match in _TOKEN.finditer(document):
        token = match[0]
        if token in (b"{", b"["):
            path.append(None if token == b"{" else 0)
        elif token in (b"}", b"]"):
            path.pop()
        elif token == b",":
            path[-1] = path[-1] + 1 if isinstance(path[-1], int) else None
        elif path and path[-1] is None:
            path[-1] = unquoted(token)
        else:
            yield tuple(path), match
