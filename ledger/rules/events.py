"""The event log that the rules write to. Only the newest events are kept."""

from itertools import islice

from cbfs.chain.records import Event
from cbfs.codec import U64
from cbfs.database import Table, ordinal
from ledger.context import Context

_EVENTS = Table[Event]("event", Event)
_COUNT = Table[int]("event-count", U64)
_KEPT = 100_000
_PAGE_SIZE = 256


def emit(context: Context, topic: str, subject: bytes) -> int:
    """Records an event, and returns its number."""
    number = _COUNT.get(context.state, b"") or 0
    _EVENTS.put(context.state, ordinal(number), Event(number, context.height, topic, subject))
    _COUNT.put(context.state, b"", number + 1)
    if number >= _KEPT:
        _EVENTS.delete(context.state, ordinal(number - _KEPT))
    return number


def page(context: Context, start: int) -> tuple[Event, ...]:
    return tuple(event for _, event in islice(_EVENTS.scan(context.state, start=ordinal(start)), _PAGE_SIZE))
