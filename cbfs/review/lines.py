"""Comparing two texts by line, in time that is close to linear whatever they hold.

Myers' algorithm finds the shortest edit. When that would take too long, the texts are cut at the lines that each has
exactly once, and the pieces are compared. A piece that is still too hard is shown as replaced, which is longer to read
and just as right.
"""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cbfs.history.patch import terminated

Lines = Sequence[bytes]
_Matches = list[tuple[int, int]]

_CONTEXT = 3
_STEPS_PER_LINE = 8
_SPARE_STEPS, _SPARE_STEPS_PER_PIECE = 200_000, 2000
_HEADING = re.compile(rb"[A-Za-z_$][^\r\n]{0,79}")


class Edit(NamedTuple):
    """`old[old_start:old_end]` becomes `new[new_start:new_end]`."""

    old_start: int
    old_end: int
    new_start: int
    new_end: int


def edits(old: Lines, new: Lines) -> list[Edit]:
    found: list[Edit] = []
    old_at = new_at = 0
    for old_index, new_index in (*_matches(old, new), (len(old), len(new))):
        if old_index > old_at or new_index > new_at:
            edit = Edit(old_at, old_index, new_at, new_index)
            if found and (joined := _joined(found[-1], edit, old, new)):
                found[-1] = joined
            else:
                found.append(edit)
        old_at, new_at = old_index + 1, new_index + 1
    return found


def _joined(first: Edit, second: Edit, old: Lines, new: Lines) -> Edit | None:
    """Makes one edit of two if the second ends with the lines between them, as when a blank line split a new block."""
    gap = second.old_start - first.old_end
    if old[second.old_end - gap : second.old_end] != new[second.new_end - gap : second.new_end]:
        return None
    return Edit(first.old_start, second.old_end - gap, first.new_start, second.new_end - gap)


def _matches(old: Lines, new: Lines, may_cut: bool = True) -> _Matches:
    """The indices of the lines that are kept, in order."""
    shorter = min(len(old), len(new))
    head = next((index for index in range(shorter) if old[index] != new[index]), shorter)
    tail = next((index for index in range(shorter - head) if old[~index] != new[~index]), shorter - head)
    old_end, new_end = len(old) - tail, len(new) - tail
    # A line that only one side has cannot match, and leaving those out makes most real edits trivial.
    common = set(old[head:old_end]).intersection(new[head:new_end])
    old_indices = [index for index in range(head, old_end) if old[index] in common]
    new_indices = [index for index in range(head, new_end) if new[index] in common]
    left, right = [old[index] for index in old_indices], [new[index] for index in new_indices]
    middle = _myers(left, right, _SPARE_STEPS if may_cut else _SPARE_STEPS_PER_PIECE)
    if middle is None:
        middle = _by_pieces(left, right) if may_cut else []
    return [
        *((index, index) for index in range(head)),
        *((old_indices[x], new_indices[y]) for x, y in middle),
        *((old_end + index, new_end + index) for index in range(tail)),
    ]


def _myers(old: Lines, new: Lines, spare_steps: int) -> _Matches | None:
    """Returns None if it runs out of steps. `rows[d][i]` is how far into `old` d edits reach, if i of them remove."""
    old_size, new_size = len(old), len(new)
    steps = spare_steps + _STEPS_PER_LINE * (old_size + new_size)
    rows: list[list[int]] = []
    while steps > 0:
        distance, row = len(rows), list[int]()
        for removals in range(distance + 1):
            x = start = _step(rows[-1], removals)[1] if rows else 0
            y = x + distance - 2 * removals
            while x < old_size and y < new_size and old[x] == new[y]:
                x, y = x + 1, y + 1
            if x >= old_size and y >= new_size:
                return _trace_back(rows, removals, x)
            row.append(x)
            steps -= 1 + x - start
        rows.append(row)
    return None


def _step(row: list[int], removals: int) -> tuple[int, int]:
    """Chooses the entry of the previous row that one more edit extends furthest. Returns it, and where that leads."""
    if removals == 0 or (removals < len(row) and row[removals - 1] < row[removals]):
        return removals, row[removals]
    return removals - 1, row[removals - 1] + 1


def _trace_back(rows: list[list[int]], removals: int, end: int) -> _Matches:
    matches: _Matches = []
    for distance in range(len(rows), 0, -1):
        earlier, start = _step(rows[distance - 1], removals)
        matches += ((x, x + distance - 2 * removals) for x in reversed(range(start, end)))
        removals, end = earlier, rows[distance - 1][earlier]
    matches += ((x, x) for x in reversed(range(end)))
    return matches[::-1]


def _by_pieces(old: Lines, new: Lines) -> _Matches:
    matches: _Matches = []
    old_at = new_at = 0
    for anchor in (*_anchors(old, new), (len(old), len(new))):
        if anchor[0] > old_at and anchor[1] > new_at:
            piece = _matches(old[old_at : anchor[0]], new[new_at : anchor[1]], may_cut=False)
            matches += ((old_at + x, new_at + y) for x, y in piece)
        matches.append(anchor)
        old_at, new_at = anchor[0] + 1, anchor[1] + 1
    return matches[:-1]


def _anchors(old: Lines, new: Lines) -> _Matches:
    """The longest run, in the order of both texts, of lines that each has exactly once."""
    in_old, in_new = Counter(old), Counter(new)
    places = {line: y for y, line in enumerate(new) if in_old[line] == in_new[line] == 1}
    ends: list[int] = []
    before: dict[int, tuple[int, int]] = {}
    for x, line in enumerate(old):
        if (y := places.get(line)) is not None:
            length = bisect_left(ends, y)
            before[y] = x, ends[length - 1] if length else -1
            ends[length : length + 1] = [y]
    anchors, y = [], ends[-1] if ends else -1
    while y >= 0:
        anchors.append((before[y][0], y))
        y = before[y][1]
    return anchors[::-1]


def hunks(old: Lines, new: Lines) -> Iterator[bytes]:
    """The lines of a unified diff, after its two file names."""
    heading, searched = b"", 0
    for group in _nearby(edits(old, new)):
        lead, trail = min(_CONTEXT, group[0].old_start), min(_CONTEXT, len(old) - group[-1].old_end)
        at, end = group[0].old_start - lead, group[-1].old_end + trail
        headings = (found[0] for index in reversed(range(searched, at)) if (found := _HEADING.match(old[index])))
        if nearest := next(headings, None):
            heading = b" " + nearest.decode(errors="ignore").encode().rstrip()
        searched = at
        yield b"@@ -%s +%s @@%s\n" % (
            _span(at, end),
            _span(group[0].new_start - lead, group[-1].new_end + trail),
            heading,
        )
        for edit in group:
            yield from (terminated(b" " + line) for line in old[at : edit.old_start])
            yield from (terminated(b"-" + line) for line in old[edit.old_start : edit.old_end])
            yield from (terminated(b"+" + line) for line in new[edit.new_start : edit.new_end])
            at = edit.old_end
        yield from (terminated(b" " + line) for line in old[at:end])


def _nearby(found: list[Edit]) -> list[list[Edit]]:
    groups: list[list[Edit]] = []
    for edit in found:
        if groups and edit.old_start - groups[-1][-1].old_end <= 2 * _CONTEXT:
            groups[-1].append(edit)
        else:
            groups.append([edit])
    return groups


def _span(start: int, end: int) -> bytes:
    return b"%d" % end if end - start == 1 else b"%d,%d" % (start + (end > start), end - start)
