"""Replaces placeholders in a request with values, escaped for their context. Inserted text is never scanned again."""

import re
from collections.abc import Callable, Mapping
from urllib.parse import quote, quote_plus, unquote_to_bytes

from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import PLACEHOLDER, Edit, apply_edits, encoding_of, find_placeholders
from cbss_agent.placeholders import json_text

_JSON_PART = re.compile(f"{json_text.STRING}|{PLACEHOLDER.pattern}".encode())
# A library that encodes a form encodes the placeholders in it too.
_FORM_PLACEHOLDER = re.compile(
    rb"(?i)(?:\$|%24)(?:(?:\{|%7B)([^\s&=]{1,384}?)(?:\}|%7D)|(?:<|%3C)([^\s&=]{1,384}?)(?:>|%3E))"
)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_XML_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
)


class Filler:
    """Fills in the placeholders of `values`, and leaves any others. `used` is the keys that it has filled so far."""

    def __init__(self, values: Mapping[str, bytes]) -> None:
        self._values = values
        self.used: set[str] = set()

    def body(self, data: bytes, content_type: str) -> bytes:
        kind = content_type.partition(";")[0].strip().lower()
        if kind == "application/x-www-form-urlencoded":
            return _FORM_PLACEHOLDER.sub(self._form_field, data)
        if kind.endswith(("/json", "+json", "/x-ndjson", "/jsonl")):
            return _JSON_PART.sub(self._json_part, data)
        if kind.endswith(("/xml", "+xml")):
            return self._xml(data)
        return self.raw(data)

    def raw(self, data: bytes) -> bytes:
        encoding = encoding_of(data)
        return self._fill(
            data, lambda key, _: self._value(key) if encoding == "utf-8" else self._text(key).encode(encoding)
        )

    def url_part(self, text: str) -> str:
        """Fills a path, a query or a user name, and percent-encodes the text around the placeholders too."""
        data = text.encode()
        pieces: list[str] = []
        position = 0
        for start, end, key in find_placeholders(data, self._values):
            pieces += sendable(data[position:start]), quote(self._value(key), safe="")
            position = end
        return "".join([*pieces, sendable(data[position:])])

    def json_string(self, token: bytes) -> bytes:
        """Fills a quoted JSON string. It is unescaped before it is searched, since some encoders escape `<`."""
        try:
            text = json_text.unquoted(token)
        except ValueError:
            return token
        filled = PLACEHOLDER.sub(self._in_text, text)
        return token if filled == text else json_text.quoted(filled)

    def _in_text(self, match: re.Match[str]) -> str:
        return self._text(key) if (key := match[1] or match[2]) in self._values else match[0]

    def _json_part(self, match: re.Match[bytes]) -> bytes:
        if match[0].startswith(b'"'):
            return self.json_string(match[0])
        # Outside quotes a value still becomes one string, so that it cannot add members.
        key = (match[1] or match[2]).decode(errors="replace")
        return json_text.quoted(self._text(key)) if key in self._values else match[0]

    def _form_field(self, match: re.Match[bytes]) -> bytes:
        key = unquote_to_bytes(match[1] or match[2]).decode(errors="replace")
        return quote_plus(self._value(key)).encode() if key in self._values else match[0]

    def _xml(self, data: bytes) -> bytes:
        encoding = encoding_of(data)
        opening, closing = "<![CDATA[".encode(encoding), "]]>".encode(encoding)

        def spell(key: str, start: int) -> bytes:
            if _NOT_IN_XML.search(text := self._text(key)):
                raise InvalidError(f"the value of {key} holds a control character, which XML cannot")
            escaped = text.translate(_XML_ESCAPES).encode(encoding)
            in_cdata = data.rfind(opening, 0, start) > data.rfind(closing, 0, start)
            return closing + escaped + opening if in_cdata else escaped

        return self._fill(data, spell)

    def _fill(self, data: bytes, spell: Callable[[str, int], bytes]) -> bytes:
        found = find_placeholders(data, self._values)
        return apply_edits(data, [Edit(start, end, spell(key, start)) for start, end, key in found])

    def _value(self, key: str) -> bytes:
        self.used.add(key)
        return self._values[key]

    def _text(self, key: str) -> str:
        value = self._value(key)
        if (text := value.decode(errors="replace")).encode() != value:
            raise InvalidError(f"the value of {key} is not UTF-8, so it cannot go into JSON, XML or other text")
        return text


def sendable(url_part: bytes) -> str:
    """Encodes what a request line cannot hold. That includes a lone `%`, which would take two bytes of a value."""
    return quote(re.sub(rb"%(?![0-9a-fA-F]{2})", b"%25", url_part), safe="%/?:@!$&'()*+,;=[]")
