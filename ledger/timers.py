"""Timers, which run a rule when a height is reached. A server adds a tick to the log when any is due."""

import enum
from collections.abc import Callable, Mapping
from itertools import islice, takewhile

from cbfs.database import Table, Transaction, ordinal
from ledger.context import Context

_TIMERS = Table[bool]("timer", bool)
_STARTED = Table[bool]("timers-started", bool)
_MAX_PER_TICK = 64


class Timer(enum.IntEnum):
    EPOCH = 0
    CHALLENGE = 1
    CHALLENGE_DEADLINE = 2
    PURGE = 3
    JOB = 4
    JOB_QUEUE = 5
    PRUNE = 6


Handler = Callable[[Context, bytes], None]
"""A handler must not raise: the tick would be refused, and so would every later one."""


def schedule(context: Context, height: int, timer: Timer, subject: bytes = b"") -> None:
    _TIMERS.put(context.state, ordinal(height) + bytes([timer]) + subject, True)


def next_multiple(context: Context, interval: int) -> int:
    return (context.height // interval + 1) * interval


def next_due(state: Transaction) -> int | None:
    if not _STARTED.get(state, b""):
        return 0
    return next((int.from_bytes(key[:8]) for key, _ in _TIMERS.scan(state)), None)


def fire(context: Context, handlers: Mapping[Timer, Handler]) -> None:
    if not _STARTED.get(context.state, b""):
        _STARTED.put(context.state, b"", True)
        schedule(context, next_multiple(context, context.parameters.rent_epoch), Timer.EPOCH)
        schedule(context, next_multiple(context, context.parameters.por_challenge_interval), Timer.CHALLENGE)
    due = takewhile(lambda item: item[0][:8] <= ordinal(context.height), _TIMERS.scan(context.state))
    for key, _ in list(islice(due, _MAX_PER_TICK)):
        _TIMERS.delete(context.state, key)
        handlers[Timer(key[8])](context, key[9:])
