import random

import pytest

from cbfs.review.lines import edits, hunks


def applied(old, new, found):
    result = list(old)
    for edit in reversed(found):
        result[edit.old_start : edit.old_end] = new[edit.new_start : edit.new_end]
    return result


def size(found):
    return sum(edit.old_end - edit.old_start + edit.new_end - edit.new_start for edit in found)


def shortest(old, new):
    row = [0] * (len(new) + 1)
    for line in old:
        above, row = row, [0]
        for index, other in enumerate(new):
            row.append(above[index] + 1 if line == other else max(row[-1], above[index + 1]))
    return len(old) + len(new) - 2 * row[-1]


def test_small_edits_are_right_and_as_short_as_can_be():
    chance = random.Random(0)
    for _ in range(2000):
        old, new = (
            chance.choices([b"a", b"b", b"c", b"d"][: chance.randint(1, 4)], k=chance.randrange(14)) for _ in "ab"
        )
        found = edits(old, new)
        assert applied(old, new, found) == new
        assert size(found) == shortest(old, new)


class Counted(bytes):
    comparisons = 0
    __hash__ = bytes.__hash__

    def __eq__(self, other):
        Counted.comparisons += 1
        return bytes.__eq__(self, other)


@pytest.mark.parametrize("kinds", [2, 10**9])
def test_the_work_is_bounded_for_shuffled_lines(kinds):
    chance = random.Random(0)
    old = [Counted(b"%d" % chance.randrange(kinds)) for _ in range(10_000)]
    new, Counted.comparisons = chance.sample(old, len(old)), 0
    found = edits(old, new)
    assert Counted.comparisons < 100 * len(old)
    assert applied(old, new, found) == new


def test_thousands_of_scattered_edits_stay_small():
    old = [line for index in range(3000) for line in (b"%d {" % index, b"a", b"b", b"}")]
    new = [b"b" if line == b"a" else line for line in old]
    found = edits(old, new)
    assert (applied(old, new, found), size(found)) == (new, 6000)


def test_a_new_block_is_not_split_at_its_blank_line():
    old, new = [b"1\n", b"x\n", b"\n", b"y\n", b"2\n"], [b"x\n", b"p\n", b"\n", b"q\n", b"\n", b"y\n"]
    assert b"".join(hunks(old, new)) == b"@@ -1,5 +1,6 @@\n-1\n x\n+p\n+\n+q\n \n y\n-2\n"
