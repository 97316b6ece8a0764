"""Finding values in what a server sends back, and putting `${KEY}` in their place.

Servers differ in which characters they escape, and how. So a whole message is searched as it is, and again with
its escapes undone. A stream is searched for a fixed set of spellings.
"""

import base64
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import suppress

from cbfs.secrets.placeholders import MIN_RECOGNISED, Edit, apply_edits, placeholder
from cbss_agent.placeholders import json_text
from cbss_agent.placeholders.escaping import spellings
from cbss_agent.placeholders.masking import Masker, printed_forms

# Enough for a URL in a JSON text in a JSON string.
_LAYERS = 3
# Each piece costs a search, so those of a long value start further apart.
_PIECES = 256
_ESCAPE = re.compile(
    rb"%[0-9a-fA-F]{2}|\\x[0-9a-fA-F]{2}"
    rb"|\\u[dD][89abAB][0-9a-fA-F]{2}\\u[0-9a-fA-F]{4}|\\u[0-9a-fA-F]{4}|\\[\\/\"'bfnrt]"
    rb"|&(?:amp|lt|gt|quot|apos|#[0-9]{1,6}|#[xX][0-9a-fA-F]{1,5});"
    # A form writes a space as `+`, and base64 is often cut into lines.
    rb"|\+|\r?\n"
)
_FIXED_ESCAPES = {
    b"&amp;": b"&",
    b"&lt;": b"<",
    b"&gt;": b">",
    b"&quot;": b'"',
    b"&apos;": b"'",
    b"\\'": b"'",
    b'\\"': b'"',
    b"\\\\": b"\\",
    b"\\n": b"\n",
    b"+": b" ",
    b"\n": b"",
    b"\r\n": b"",
}
_SCALAR = re.compile(rf"{json_text.STRING}|-?[0-9][0-9.eE+-]*".encode())
_BLOB = re.compile(rb'("(?:blob|data)"\s*:\s*)("[A-Za-z0-9+/=\\]{8,}+")')

_Span = tuple[int, int, str]


class Redactor:
    """A value of fewer than `shortest` bytes is not looked for."""

    def __init__(self, values: Mapping[str, bytes], shortest: int = MIN_RECOGNISED) -> None:
        self._values = {key: value for key, value in values.items() if len(value) >= shortest}
        forms = {form: key for key, value in self._values.items() for form in _forms(value)}
        forms |= {value: key for key, value in self._values.items()}
        # What looks like an escape inside a value is undone along with the real ones around it, which shortens it.
        self._layers = [forms]
        for _ in range(_LAYERS):
            undone = {_unescaped(form): key for form, key in self._layers[-1].items()}
            distinctive = {form: key for form, key in undone.items() if len(form) * 2 >= shortest}
            self._layers.append(distinctive | self._layers[-1])

    def stream(self) -> Masker:
        """Returns a masker for a log. Python's MCP servers wrap at 80 columns, so parts of a value are masked too."""
        return Masker(self._values, lambda value: _forms(value) | _pieces(value))

    def keys_in(self, data: bytes) -> set[str]:
        """Returns the keys whose values occur in `data`, ignoring case, as host names do."""
        return {key for _, _, key in self._spans(data, any_case=True)}

    def data(self, data: bytes) -> bytes:
        return _labelled(data, self._spans(data))

    def text(self, text: str, *, any_case: bool = False) -> str:
        data = text.encode(errors="backslashreplace")
        spans = self._spans(data, any_case=any_case)
        return _labelled(data, spans).decode(errors="replace") if spans else text

    def json(self, document: bytes) -> bytes:
        """Valid JSON stays valid, and so does the base64 of a `blob` or `data` member."""
        if not self._values:
            return document
        document = _BLOB.sub(self._blob, document)
        if not self._spans(document):
            return document
        document = _SCALAR.sub(self._scalar, document)
        # What is left spans tokens: a value that is itself JSON, and was sent back as such.
        for quote in ('"', ""):
            if json_text.parsed(masked := _labelled(document, self._spans(document), quote)) is not None:
                return masked
        return self.data(document)

    def _blob(self, match: re.Match[bytes]) -> bytes:
        with suppress(ValueError):
            content = base64.b64decode(json_text.unquoted(match[2]))
            if (masked := self.data(content)) != content:
                return b'%s"%s"' % (match[1], base64.b64encode(masked))
        return match[0]

    def _scalar(self, match: re.Match[bytes]) -> bytes:
        token = match[0]
        if len(token) < MIN_RECOGNISED:
            return token
        text = json_text.unquoted(token) if token.startswith(b'"') else token.decode()
        return token if (masked := self.text(text)) == text else json_text.quoted(masked)

    def _spans(self, data: bytes, layer: int = 0, *, any_case: bool = False) -> list[_Span]:
        if not self._values:
            return []
        searched = data.lower() if any_case else data
        spans = [
            (start, start + len(form), key)
            for form, key in self._layers[layer].items()
            for start in _starts(searched, form.lower() if any_case else form)
        ]
        if layer < _LAYERS and (undone := _unescaped(data)) != data:
            spans += _before_unescaping(data, self._spans(undone, layer + 1, any_case=any_case))
        return spans


def _starts(data: bytes, form: bytes) -> Iterator[int]:
    start = -1
    while (start := data.find(form, start + 1)) >= 0:
        yield start


def _labelled(data: bytes, spans: list[_Span], quote: str = "") -> bytes:
    edits: list[Edit] = []
    for start, end, key in sorted(spans, key=lambda span: (span[0], -span[1])):
        label = f"{quote}{placeholder(key)}{quote}".encode()
        if not edits or start >= edits[-1].end:
            edits.append(Edit(start, end, label))
        elif end > (last := edits[-1]).end:
            edits[-1] = Edit(last.start, end, last.text if last.text.endswith(label) else last.text + label)
    return apply_edits(data, edits)


def _unescaped(data: bytes) -> bytes:
    return _ESCAPE.sub(_meaning, data)


def _meaning(match: re.Match[bytes]) -> bytes:
    escape = match[0]
    if (fixed := _FIXED_ESCAPES.get(escape)) is not None:
        return fixed
    if escape.startswith((b"%", b"\\x")):
        return bytes([int(escape[-2:], 16)])
    if escape.startswith(b"&#"):
        number = escape[2:-1].lower()
        text = chr(int(number[1:], 16) if number.startswith(b"x") else int(number))
    else:
        text = json_text.unquoted(b'"%s"' % escape)
    return text.encode(errors="replace")


def _before_unescaping(data: bytes, spans: list[_Span]) -> list[_Span]:
    """Where in `data` these spans of its unescaped form came from."""
    if not spans:
        return []
    # For each escape: where its meaning starts and ends, and where it does itself.
    escapes = [(0, 0, 0, 0)]
    for match in _ESCAPE.finditer(data):
        start = escapes[-1][1] + match.start() - escapes[-1][3]
        escapes.append((start, start + len(_meaning(match)), *match.span()))

    def source(position: int) -> tuple[int, int]:
        _, end, source_start, source_end = escapes[bisect_right(escapes, position, key=lambda each: each[0]) - 1]
        plain = source_end + position - end
        return (source_start, source_end) if position < end else (plain, plain + 1)

    return [(source(start)[0], source(end - 1)[1], key) for start, end, key in spans]


def _forms(value: bytes) -> set[bytes]:
    forms = printed_forms(value) | {value}
    for whole in {value, value.strip()}:
        if len(whole) >= MIN_RECOGNISED:
            forms |= _base64_forms(whole)
    with suppress(UnicodeError):
        for encoding in ("utf-16-le", "utf-16-be", "latin-1"):
            forms.add(value.decode().encode(encoding))
    return forms


def _pieces(value: bytes) -> set[bytes]:
    step = len(value) // _PIECES + 1
    return {
        form[start : start + MIN_RECOGNISED]
        for form in spellings(value)
        for start in (*range(0, len(form) - MIN_RECOGNISED, step), len(form) - MIN_RECOGNISED)
    }


def _base64_forms(value: bytes) -> set[bytes]:
    """As part of a longer text, such as `user:VALUE`, a value has one spelling for each of three alignments."""
    forms = set()
    for lead, shared in enumerate((0, 2, 3)):
        encoded = base64.b64encode(bytes(lead) + value)
        forms |= {encoded[shared:], encoded[shared:].rstrip(b"="), encoded[shared : (lead + len(value)) * 4 // 3]}
    return forms | {form.translate(bytes.maketrans(b"+/", b"-_")) for form in forms}
