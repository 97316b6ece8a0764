"""A response read within its size limit, and turned into a result with every secret masked."""

import base64
import zlib
from typing import Any

import httpcore

from cbfs.errors import CapacityError, DecodeError
from cbss_agent.placeholders import json_text
from cbss_agent.placeholders.redaction import Redactor

_MAX_CODINGS = 3


async def read_result(response: httpcore.Response, redactor: Redactor, max_bytes: int) -> dict[str, Any]:
    received = bytearray()
    async for piece in response.aiter_stream():
        received += piece
        _require_within(len(received), max_bytes)
    body = _decoded(bytes(received), response, max_bytes)
    masked = redactor.data(body) if json_text.parsed(body) is None else redactor.json(body)
    _require_within(len(masked), max_bytes)
    headers: dict[str, str] = {}
    for raw_name, raw_value in response.headers:
        name = redactor.text(raw_name.decode().lower(), any_case=True)
        value = redactor.data(raw_value).decode(errors="replace")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    if masked != received:
        # These describe the body before it was masked, and its length would reveal a secret's.
        headers.pop("content-encoding", None)
        headers.pop("content-length", None)
    result = {"status": response.status, "headers": headers}
    try:
        return result | {"body": masked.decode()}
    except UnicodeDecodeError:
        return result | {"body_base64": base64.b64encode(masked).decode()}


def _decoded(body: bytes, response: httpcore.Response, max_bytes: int) -> bytes:
    """No compression was asked for. One that cannot be undone is refused, because a value could hide in it."""
    listed = b",".join(value for name, value in response.headers if name.lower() == b"content-encoding")
    codings = [coding for coding in listed.lower().replace(b",", b" ").split() if coding != b"identity"]
    if not body:
        return body
    if len(codings) > _MAX_CODINGS or not set(codings) <= {b"gzip", b"x-gzip", b"deflate"}:
        raise DecodeError("the response has a Content-Encoding other than gzip or deflate, so it cannot be masked")
    for _ in codings:
        # With a gzip or zlib header, or else bare, as some servers send deflate.
        inflated = _inflated(body, 32 + zlib.MAX_WBITS, max_bytes)
        if inflated is None and (inflated := _inflated(body, -zlib.MAX_WBITS, max_bytes)) is None:
            raise DecodeError("the response's compressed body is damaged or cut short")
        body = inflated
    return body


def _inflated(data: bytes, window: int, max_bytes: int) -> bytes | None:
    output = bytearray()
    while data:
        member = zlib.decompressobj(window)
        try:
            output += member.decompress(data, max_bytes + 1 - len(output))
        except zlib.error:
            return None
        _require_within(len(output), max_bytes)
        if not member.eof:
            return None
        data = member.unused_data
    return bytes(output)


def _require_within(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise CapacityError(f"the response is larger than the job's limit of {max_bytes:,} bytes")
