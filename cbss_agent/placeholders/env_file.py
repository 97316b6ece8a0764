"""Importing a dotenv file: the values to store, and the same file with placeholders instead.

Whatever could be read in two ways is refused, because the file is about to lose the only other copy of the value.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import MAX_VALUE_SIZE, PLACEHOLDER, check_key_name, encoding_of, is_stand_in, placeholder
from cbfs.text import size_text
from cbss_agent.placeholders.env_grammar import (
    Assignment,
    Malformed,
    line_number,
    statements,
    swallows_assignment,
    unescaped,
)
from cbss_agent.placeholders.escaping import DOTENV_BACKQUOTE, DOTENV_DOLLAR, DOTENV_ESCAPE_PATTERN

_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_ESCAPED = {DOTENV_DOLLAR: "$", DOTENV_BACKQUOTE: "`"}
_ESCAPE = re.compile(DOTENV_ESCAPE_PATTERN)
_NAME_WITH_DEFAULT = re.compile(r"\$\{([^\s${}:]{1,128}):-")


@dataclass(frozen=True, repr=False)
class EnvFile:
    values: dict[str, bytes]
    skipped: dict[str, str]
    """Why each of the other keys is not to be imported."""
    _text: str
    _encoding: str
    _assignments: list[Assignment]

    @classmethod
    def parse(cls, data: bytes, known_keys: Collection[str] = ()) -> "EnvFile":
        encoding = encoding_of(data)
        text = _decode(data, encoding)
        assignments = [_checked(text, statement) for statement in statements(text, int(text.startswith("\ufeff")))]
        latest = {assignment.key: assignment for assignment in assignments}
        keys = {*known_keys, *latest}
        values, skipped = {}, {}
        for key, assignment in latest.items():
            if reason := _reason_to_skip(text, assignment, keys):
                skipped[key] = reason
            else:
                values[key] = _value(text, assignment)
        return cls(values, skipped, text, encoding, assignments)

    def rewritten(self, keys: Collection[str]) -> bytes:
        """Returns the file with placeholders for `keys`. Quotes stay, so it resolves to the original where safe."""
        pieces: list[str] = []
        position = 0
        wanted = set(keys)
        for assignment in self._assignments:
            if assignment.key in wanted:
                pieces += self._text[position : assignment.start], placeholder(assignment.key)
                position = assignment.end
        return "".join([*pieces, self._text[position:]]).encode(self._encoding)


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        good = data[: error.start].decode(encoding)
    # Raised out here so that it does not carry the decoding error, which holds the whole file.
    raise InvalidError(f"line {line_number(good, len(good))}: it is not valid {encoding.upper()}; save it as UTF-8")


def _checked(text: str, statement: Assignment | Malformed) -> Assignment:
    try:
        if isinstance(statement, Malformed):
            raise InvalidError(statement.cause)
        check_key_name(statement.key)
        _check_value(text, statement)
    except InvalidError as error:
        raise InvalidError(f"line {line_number(text, statement.start)}: {error}") from None
    return statement


def _check_value(text: str, assignment: Assignment) -> None:
    written = text[assignment.start : assignment.end]
    if assignment.quote and swallows_assignment(written):
        raise InvalidError(
            "its quote is not closed before the next assignment; "
            "if those lines belong to the value, join them with \\n inside double quotes"
        )
    if not assignment.quote and written:
        if written[0] in _CURLY_QUOTES:
            raise InvalidError("its value is in curly quotes; use straight ones")
        if len(written) > 1 and written[0] == written[-1] == "`":
            raise InvalidError("its value is in backquotes, which readers disagree on; use single quotes")
    if "\0" in written:
        raise InvalidError("its value holds a NUL")
    if len(_value(text, assignment)) > MAX_VALUE_SIZE:
        raise InvalidError(f"its value is over {size_text(MAX_VALUE_SIZE)}")


def _value(text: str, assignment: Assignment) -> bytes:
    value = unescaped(text[assignment.start : assignment.end], assignment.quote)
    return (_ESCAPE.sub(lambda match: _ESCAPED[match[0]], value) if assignment.quote == '"' else value).encode()


def _reason_to_skip(text: str, assignment: Assignment, keys: Collection[str]) -> str | None:
    value = _value(text, assignment)
    if not value:
        return "empty"
    if is_stand_in(value):
        return "a placeholder or a mask"
    written = text[assignment.start : assignment.end]
    if assignment.quote == '"':
        written = _ESCAPE.sub("_", written)
    names = [braced or angled for braced, angled in PLACEHOLDER.findall(written)]
    if assignment.quote == "'":
        refers = any(name in keys for name in names + _NAME_WITH_DEFAULT.findall(written))
    elif written.startswith("$(") and written.endswith(")"):
        return "the output of a command"
    else:
        refers = bool(names) or 0 <= written.find("${") < written.rfind("}")
    return "refers to another variable" if refers else None
