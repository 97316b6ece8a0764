"""The offset arithmetic between a file as it is stored and as it is shown."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field, replace
from itertools import accumulate

from cbfs.immutable import immutable
from mount.secrets.patterns import KeyVersion


@immutable
class Span:
    """Stored bytes that read as `shown`: a value that was written here (`was_written`), or a resolved placeholder."""

    start: int
    end: int
    shown: bytes = field(repr=False)
    sources: tuple[KeyVersion, ...]
    was_written: bool

    @property
    def growth(self) -> int:
        return len(self.shown) - (self.end - self.start)

    def moved(self, distance: int) -> "Span":
        return replace(self, start=self.start + distance, end=self.end + distance)


class View:
    """The spans of one version of a file. `resolved_as` has the path and key versions that they were resolved with."""

    def __init__(self, version: int, spans: Iterable[Span] = ()) -> None:
        self.version = version
        self.spans = list(spans)
        self.resolved_as: tuple[bytes, frozenset[KeyVersion]] | None = None
        self._growths = [0, *accumulate(span.growth for span in self.spans)]
        self._shown_ends = [span.end + growth for span, growth in zip(self.spans, self._growths[1:], strict=True)]

    @property
    def growth(self) -> int:
        return self._growths[-1]

    def stored_offset(self, offset: int) -> int:
        """Converts a shown offset, which must be outside every span, to a stored offset."""
        return offset - self._growths[bisect_right(self._shown_ends, offset)]

    def _from(self, offset: int) -> Iterator[tuple[int, Span]]:
        """The spans that end after a shown offset, each with where it is shown."""
        for index in range(bisect_right(self._shown_ends, offset), len(self.spans)):
            yield self.spans[index].start + self._growths[index], self.spans[index]

    def touched(self, start: int, end: int) -> list[Span]:
        found = []
        for at, span in self._from(start):
            if at >= end:
                break
            found.append(span)
        return found

    def parts(self, start: int, end: int) -> Iterator[bytes | range]:
        """Splits a shown range into the bytes of spans and the ranges of stored bytes between them."""
        position = start
        for at, span in self._from(start):
            if at >= end:
                break
            if at > position:
                yield range(span.start - (at - position), span.start)
            yield span.shown[max(0, position - at) : end - at]
            position = at + len(span.shown)
        if position < end:
            stored = self.stored_offset(position)
            yield range(stored, stored + end - position)

    def show(self, stored: bytes) -> bytes:
        parts = self.parts(0, len(stored) + self.growth)
        return b"".join(stored[part.start : part.stop] if isinstance(part, range) else part for part in parts)

    def splits(self, offset: int) -> bool:
        """Whether a shown offset is inside a span."""
        return bool(self.touched(offset, offset))

    def overlaps_stored(self, start: int, end: int) -> bool:
        index = bisect_right(self.spans, start, key=lambda span: span.end)
        return index < len(self.spans) and self.spans[index].start < end


def shifted(spans: Iterable[Span], edits: Sequence[tuple[int, int, bytes]]) -> list[Span]:
    """Where spans lie once other ranges of the stored file, given in order, have been replaced."""
    ends = [end for _, end, _ in edits]
    distances = [0, *accumulate(len(text) - (end - start) for start, end, text in edits)]
    return [span.moved(distances[bisect_right(ends, span.start)]) for span in spans]
