"""Inode numbers. Writers allocate them without coordination, and a committed number is never reused.

A writer starts at a random distance past the highest number it knows, so two rarely collide, and a merge renumbers
those that do. Small steps keep numbers below 2^53, where JavaScript tools can compare them.
"""

import random
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from cbfs.codec import U64

NUMBER_GAP = 2**24

_MAX_RUNS = 16
_JOINED_WITHIN = 1024


class Run(NamedTuple):
    """Numbers that may have been used, by inodes that exist or that were deleted."""

    first: U64
    last: U64


class Renumbering(NamedTuple):
    old: U64
    new: U64


def with_numbers(runs: tuple[Run, ...], numbers: Iterable[int]) -> tuple[Run, ...]:
    """Adds numbers to the runs. The oldest runs are merged to bound the list, which costs only needless renumbering."""
    joined: list[Run] = []
    for first, last in sorted([*runs, *((number, number) for number in numbers)]):
        if joined and first <= joined[-1].last + _JOINED_WITHIN:
            first, last = joined[-1].first, max(last, joined.pop().last)
        joined.append(Run(first, last))
    if len(joined) <= _MAX_RUNS:
        return tuple(joined)
    return (Run(joined[0].first, joined[-_MAX_RUNS].last), *joined[1 - _MAX_RUNS :])


class Numbered(Protocol):
    @property
    def last_number(self) -> int:
        """An upper bound on the inode numbers in use."""

    def has_used(self, number: int) -> bool: ...


class Numbering:
    """Allocates inode numbers in sequence, so that files created together are close together in the manifest."""

    def __init__(self) -> None:
        self._last = 0

    def next(self, view: Numbered) -> int:
        known = view.last_number
        self._last = known + 1 + random.randrange(NUMBER_GAP) if known > self._last else self._last + 1
        return self._last
