"""Sizes and durations as people type them."""

import re

from cbfs.errors import InvalidError
from cbfs.text import size_text

_QUANTITY = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]*)\s*", re.IGNORECASE)
_MAX_SIZE = 2**50
_MAX_SECONDS = 365 * 86_400
_PREFIXES = "kmgt"
_SIZES: dict[str, int] = {
    "": 1,
    "b": 1,
    **{prefix + suffix: 1024**power for power, prefix in enumerate(_PREFIXES, 1) for suffix in ("", "i", "ib")},
    **{prefix + "b": 1000**power for power, prefix in enumerate(_PREFIXES, 1)},
}
_DURATIONS: dict[str, float] = {
    "ms": 0.001,
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
}


def parse_size(text: str, what: str, least: int = 0) -> int:
    """`10g` and `10GiB` are powers of 1024, and `10GB` is a power of 1000."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _SIZES:
        raise InvalidError(f"{what}: {text!r} is not a size; write one such as 10GiB, 10g or 500 MB")
    size = round(float(match[1]) * _SIZES[match[2].lower()])
    if not least <= size <= _MAX_SIZE:
        raise InvalidError(f"{what}: {text!r} is out of range; it takes {size_text(least)} to {size_text(_MAX_SIZE)}")
    return size


def parse_duration(text: str, what: str, least: float = 0) -> float:
    """Returns seconds, which is also what a bare number means."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _DURATIONS:
        raise InvalidError(f"{what}: {text!r} is not a duration; write one such as 5s, 10m or 2h")
    seconds = float(match[1]) * _DURATIONS[match[2].lower()]
    if not least <= seconds <= _MAX_SECONDS:
        raise InvalidError(f"{what}: {text!r} is out of range; it takes {least:g} s to 365 days")
    return seconds
