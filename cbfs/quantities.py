"""Sizes, durations and times as people type them."""

import re
from datetime import UTC, datetime, time, timedelta

from cbfs.errors import InvalidError
from cbfs.text import size_text

_QUANTITY = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]*)\s*", re.IGNORECASE)
_DURATION_PART = re.compile(r"([0-9]{1,20}(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]+)\s*", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"(yesterday )?([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[t ][0-9]+:.*)?")
_LIKE_A_TIME = re.compile(r"yesterday .*|[0-9]+:.*|.* ago")
_TIME_EXAMPLES = "write one such as '10m ago', yesterday, 14:05 or 2026-03-01T14:05"
_MAX_TIME_LENGTH = 100
_EPOCH = datetime.fromtimestamp(0, UTC)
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
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86_400),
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


def seconds_with_units(text: str) -> float | None:
    """Reads `10m`, `2 hours` or `1h30m`, and returns None for anything else."""
    text, seconds, position = text.strip(), 0.0, 0
    while (part := _DURATION_PART.match(text, position)) and part[2].lower() in _DURATIONS:
        seconds, position = seconds + float(part[1]) * _DURATIONS[part[2].lower()], part.end()
    return seconds if 0 < position == len(text) else None


def parse_duration(text: str, what: str, least: float = 0) -> float:
    """Returns seconds, which is also what a bare number means."""
    match = _QUANTITY.fullmatch(text)
    seconds = float(match[1]) if match and not match[2] else seconds_with_units(text)
    if seconds is None:
        raise InvalidError(f"{what}: {text!r} is not a duration; write one such as 5s, 10m or 2h")
    if not least <= seconds <= _MAX_SECONDS:
        raise InvalidError(f"{what}: {text!r} is out of range; it takes {least:g} s to 365 days")
    return seconds


def parse_past_time(when: str | datetime, now_ms: int) -> int | None:
    """Returns Unix milliseconds, or None for text that does not resemble a time. A time with no zone is local."""
    try:
        moment = when if isinstance(when, datetime) else _moment(when, _EPOCH + timedelta(milliseconds=now_ms))
        if moment is None:
            return None
        time_ms = (moment.astimezone(UTC) - _EPOCH) // timedelta(milliseconds=1)
    except (ValueError, OverflowError, OSError):
        raise InvalidError(f"{str(when)!r} is not a time; {_TIME_EXAMPLES}") from None
    if time_ms > now_ms:
        raise InvalidError(f"{str(when)!r} is in the future; give a time that has passed, or HEAD for the present")
    return time_ms


def _moment(given: str, now: datetime) -> datetime | None:
    if len(text := " ".join(given.lower().split())) > _MAX_TIME_LENGTH:
        return None
    if text == "yesterday":
        return now - timedelta(days=1)
    if text.endswith("ago") and (seconds := seconds_with_units(text.removesuffix("ago"))) is not None:
        return now - timedelta(seconds=seconds)
    if match := _TIME_OF_DAY.fullmatch(text):
        of_day, today = time(int(match[2]), int(match[3]), int(match[4] or 0)), now.astimezone().date()
        days = [today - timedelta(days=back) for back in ((1,) if match[1] else (0, 1))]
        # When the clocks go back, an hour comes twice.
        moments = (datetime.combine(day, of_day.replace(fold=fold)).astimezone(UTC) for day in days for fold in (0, 1))
        return max(moment for moment in moments if moment <= now)
    if _DATE.fullmatch(text):
        return datetime.fromisoformat(text.upper())
    if _LIKE_A_TIME.fullmatch(text):
        raise ValueError
    return None
