"""What a key name and a placeholder look like, and the edits that swap one for a value."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from cbfs.errors import InvalidError

# A shorter value turns up in ordinary text by chance, so it is never searched for.
MIN_RECOGNISED = 8
MAX_VALUE_SIZE = 64 * 1024

_MAX_NAME_SIZE = 128
_RESERVED = "=${}<>'\"\\#/`"
_HEAD_SIZE = 8000
_NAME = r"[^\s${}<>]{1,128}"
PLACEHOLDER = re.compile(rf"\$(?:\{{({_NAME})\}}|<({_NAME})>)")

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_MARKS = (b"\xff\xfe\0\0", b"\0\0\xfe\xff", b"\xff\xfe", b"\xfe\xff")

_MASK_WORD = r"(?:redacted|masked|hidden|filtered|scrubbed|removed|secret|sensitive)"
_MASK = rf"""(?ix)
    [*•●]{{3,}}
  | redacted
  | [\[<(]{_MASK_WORD}(?:[\s:_-][\w\s:.-]{{0,128}})?[\])>]
  | \*{{2,}}\s?{_MASK_WORD}\s?\*{{2,}}
    # A few characters left showing. Without a vendor's prefix it takes more stars to rule out a password.
  | (?:[a-z0-9]{{1,8}}[-_]){{1,3}}[a-z0-9]{{0,4}}(?:[*•●]{{3,}}[a-z0-9]{{0,4}}|(?:\.\.\.|…)[a-z0-9]{{4}})
  | [*•●]{{4,}}[a-z0-9]{{4}}
  | [\w-]{{0,8}}[*•●]{{8,}}[\w-]{{0,4}}
"""


class Edit(NamedTuple):
    """Puts `text` in the place of the bytes from `start` up to `end`."""

    start: int
    end: int
    text: bytes

    def __repr__(self) -> str:
        return f"Edit({self.start}, {self.end}, <hidden>)"


def apply_edits(data: bytes, edits: Iterable[Edit]) -> bytes:
    """The edits are in order and do not overlap."""
    pieces: list[bytes] = []
    position = 0
    for edit in edits:
        pieces += data[position : edit.start], edit.text
        position = edit.end
    return b"".join([*pieces, data[position:]])


def check_key_name(name: str) -> str:
    """The message never shows the name: a wrong one is often a value typed in its place."""
    if "=" in name:
        raise InvalidError("a key name cannot hold '='; give the name and the value separately")
    if not name.isprintable() or " " in name:
        raise InvalidError("a key name must be printable UTF-8 with no whitespace")
    if not 1 <= len(name.encode()) <= _MAX_NAME_SIZE:
        raise InvalidError(f"a key name must be 1 to {_MAX_NAME_SIZE} bytes long")
    if any(character in _RESERVED for character in name):
        raise InvalidError(f"a key name cannot hold any of {' '.join(_RESERVED)}")
    if name.startswith("-"):
        raise InvalidError("a key name cannot start with '-'")
    return name


def placeholder(key: str) -> str:
    return f"${{{key}}}"


def find_placeholders(data: bytes, keys: Collection[str]) -> list[tuple[int, int, str]]:
    """The byte range and the key of each `${KEY}` and `$<KEY>` whose key is one of `keys`."""
    if not keys or b"$" not in data:
        return []
    encoding = encoding_of(data)
    text = decode_losslessly(data, encoding)
    found = []
    position = offset = 0
    for match in PLACEHOLDER.finditer(text):
        if (key := match[1] or match[2]) in keys:
            start = offset + len(encode_losslessly(text[position : match.start()], encoding))
            position, offset = match.end(), start + len(encode_losslessly(match[0], encoding))
            found.append((start, offset, key))
    return found


def is_stand_in(value: bytes) -> bool:
    """Whether this is what a tool shows in place of a secret. Storing it would destroy the real one."""
    text = value.decode(errors="replace").strip()
    return bool(PLACEHOLDER.fullmatch(text) or re.fullmatch(_MASK, text))


def encoding_of(data: bytes) -> str:
    """Goes by the byte-order mark. Without one, only a NUL in most pairs of bytes, on one side, means UTF-16."""
    for mark, encoding in zip(_MARKS, _MARKED_ENCODINGS, strict=True):
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD_SIZE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 4, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode_losslessly(data: bytes, encoding: str) -> str:
    """Text that encodes back to the same bytes, mark included. It stops short at a broken UTF-16 or UTF-32 unit."""
    try:
        return data.decode(encoding, _error_handler(encoding))
    except UnicodeDecodeError as error:
        return data[: error.start].decode(encoding, _error_handler(encoding))


def encode_losslessly(text: str, encoding: str) -> bytes:
    return text.encode(encoding, _error_handler(encoding))


def _error_handler(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"
