"""Deciding whether a diff should treat a file as binary.

This is stricter than `cbfs.text.is_text`, which decides where secrets are looked for and so must miss nothing.
"""

import zlib

_CONTROLS = bytes({*range(0x20), 0x7F} - set(b"\a\b\t\n\v\f\r\x1a\x1b"))
"""Control bytes that do not occur in text, in any encoding that extends ASCII. They are about 9% of compressed data."""

_MOST_CONTROLS = 0.01
_TOO_SHORT_TO_COUNT = 1024


def is_binary(data: bytes) -> bool:
    if b"\0" in data or (len(data) <= _TOO_SHORT_TO_COUNT and _is_zlib(data)):
        return True
    try:
        data.decode()
    except UnicodeDecodeError:
        return len(data) - len(data.translate(None, _CONTROLS)) > _MOST_CONTROLS * len(data)
    return False


def _is_zlib(data: bytes) -> bool:
    """Recognises a zlib stream, such as a loose git object. It ends in a checksum, so text never matches by chance."""
    try:
        zlib.decompress(data)
    except zlib.error:
        return False
    return True
