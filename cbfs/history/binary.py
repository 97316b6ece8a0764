"""Telling the files whose lines are worth showing in a diff from those whose bytes are not text.

This is stricter than `cbfs.text.is_text`, which decides where secrets are looked for and so must miss nothing.
"""

import zlib

_CONTROLS = bytes({*range(0x20), 0x7F} - set(b"\a\b\t\n\v\f\r\x1a\x1b"))
"""Those that text has no use for, in any encoding that extends ASCII. About 9% of compressed bytes are among them."""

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
    """As each of git's loose objects is. A stream ends in a checksum, so no text is one by chance."""
    try:
        zlib.decompress(data)
    except zlib.error:
        return False
    return True
