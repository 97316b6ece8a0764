"""Trims the log to its newest entries, by count and by size."""

from collections import deque

from ledger.log.entries import Log

KEPT_BYTES = 32 * 2**20


class Trimmer:
    """The log may reach twice what is kept before it is cut back, so that it is not trimmed at every entry."""

    def __init__(self, log: Log, kept_entries: int) -> None:
        self._log = log
        self._kept_entries = kept_entries
        self._sizes: deque[tuple[int, int]] | None = None
        """The index and size of each entry in the log, once it has been measured."""
        self._bytes = 0

    def note(self, index: int, size: int) -> None:
        if self._sizes is not None and not (self._sizes and index <= self._sizes[-1][0]):
            self._sizes.append((index, size))
            self._bytes += size

    def trim_if_due(self) -> None:
        if self._sizes is None:
            self._sizes = deque((index, len(entry)) for index, entry in self._log.read_from(1))
            self._bytes = sum(size for _, size in self._sizes)
        sizes = self._sizes
        if len(sizes) <= 2 * self._kept_entries and self._bytes <= 2 * KEPT_BYTES:
            return
        while len(sizes) > 1 and (len(sizes) > self._kept_entries or self._bytes > KEPT_BYTES):
            self._bytes -= sizes.popleft()[1]
        self._log.trim(sizes[0][0])
