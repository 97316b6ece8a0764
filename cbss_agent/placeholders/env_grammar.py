"""Parses a dotenv file into statements with offsets. The grammar is python-dotenv's, whose parser gives none."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from cbfs.immutable import immutable

_BLANK = re.compile(r"(?:\s+|#[^\r\n]*)*")
_HEAD = re.compile(r"(?:export[^\S\r\n]+)?([^=#\s]+)[^\S\r\n]*=([^\S\r\n]*)")
_QUOTED = {quote: re.compile(rf"{quote}(?:[^{quote}\\]+|\\.)*({quote})?", re.DOTALL) for quote in "'\""}
_TAIL = re.compile(r"[^\S\r\n]*(?:#[^\r\n]*)?(?![^\r\n])")
_REST_OF_LINE = re.compile(r"[^\r\n]*")
_COMMENT = re.compile(r"(?<=\s)#")
_LINE_END = re.compile(r"\r\n?|\n")
_ESCAPE = {"'": re.compile(r"\\([\\'])"), '"': re.compile(r"""\\([\\'"abfnrtv])""")}
_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_LATER_ASSIGNMENT = re.compile(r"\n[ \t]*(?:export[ \t]+)?([A-Za-z_][\w.-]*)[ \t]*=([^\n]*)")


@dataclass(frozen=True, slots=True, repr=False)
class Assignment:
    key: str
    equals: int
    start: int
    end: int
    """`start` and `end` enclose the value as it is written, inside any quotes."""
    quote: str


@immutable
class Malformed:
    start: int
    end: int
    cause: str


def statements(text: str, position: int) -> Iterator[Assignment | Malformed]:
    """Yields the statements from `position` on, skipping blank lines and comments."""
    while (position := _end_of(_BLANK, text, position)) < len(text):
        statement, position = _statement(text, position)
        yield statement


def unescaped(written: str, quote: str) -> str:
    text = _LINE_END.sub("\n", written)
    return _ESCAPE[quote].sub(lambda match: _CONTROLS.get(match[1], match[1]), text) if quote else text


def swallows_assignment(written: str) -> bool:
    """Whether a quoted value seems to lack its closing quote, and so to include the assignments below it."""
    text = _LINE_END.sub("\n", written)
    for match in _LATER_ASSIGNMENT.finditer(text):
        name, rest = match.groups()
        # A line of base64 may end in `=` or `==`. But `NAME=` right before the quote is how the next value opens.
        opens_value = not rest.strip() and match.end() == len(text) and not (name.isalnum() and len(name) % 4 == 3)
        if opens_value or rest.strip() not in ("", "="):
            return True
    return False


def line_number(text: str, position: int) -> int:
    return len(_LINE_END.findall(text, 0, position)) + 1


def _statement(text: str, start: int) -> tuple[Assignment | Malformed, int]:
    head = _HEAD.match(text, start)
    if not head:
        return _malformed(text, start, start, "it is not of the form KEY=value")
    value, equals = head.end(), head.start(2) - 1
    quote = text[value : value + 1]
    if quote not in _QUOTED:
        line_end = _end_of(_REST_OF_LINE, text, value)
        end = _before_comment(text, value, line_end)
        if end == value:
            value = end = equals + 1
        return Assignment(head[1], equals, value, end, ""), line_end
    quoted = _QUOTED[quote].match(text, value)
    if not quoted or not quoted[1]:
        return _malformed(text, start, value, "its quote is not closed")
    if tail := _TAIL.match(text, quoted.end()):
        return Assignment(head[1], equals, value + 1, quoted.end() - 1, quote), tail.end()
    cause = "its quote is not closed" if _LINE_END.search(quoted[0]) else "there is text after its closing quote"
    return _malformed(text, start, quoted.end(), cause)


def _malformed(text: str, start: int, reached: int, cause: str) -> tuple[Malformed, int]:
    line_end = _end_of(_REST_OF_LINE, text, reached)
    return Malformed(start, _before_comment(text, reached, line_end), cause), line_end


def _before_comment(text: str, start: int, line_end: int) -> int:
    comment = _COMMENT.search(text, start, line_end)
    return start + len(text[start : comment.start() if comment else line_end].rstrip())


def _end_of(pattern: re.Pattern[str], text: str, position: int) -> int:
    match = pattern.match(text, position)
    return match.end() if match else position
