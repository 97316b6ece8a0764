import random
import re

import pytest

from cbfs.zeros import BLOCK_SIZE, data_runs


def by_definition(offset, data):
    runs, position = [], 0
    for zeros in re.finditer(b"\0+", data):
        first_block = -(-(offset + zeros.start()) // BLOCK_SIZE) * BLOCK_SIZE
        if first_block + BLOCK_SIZE <= offset + zeros.end():
            runs.append((offset + position, data[position : zeros.start()]))
            position = zeros.end()
    return [run for run in [*runs, (offset + position, data[position:])] if run[1]]


@pytest.mark.parametrize("seed", range(5))
def test_exactly_the_runs_that_cover_a_block_are_left_out(seed):
    chance = random.Random(seed)
    lengths = (0, 1, 100, BLOCK_SIZE - 1, BLOCK_SIZE, BLOCK_SIZE + 1, 2 * BLOCK_SIZE, 17 * BLOCK_SIZE)
    for _ in range(200):
        parts = (chance.choice((bytes, chance.randbytes))(chance.choice(lengths)) for _ in range(chance.randrange(7)))
        offset, data = chance.choice(lengths), b"".join(parts)
        assert list(data_runs(offset, data)) == by_definition(offset, data)


def test_data_without_such_a_run_is_not_copied():
    data = b"\0x" * BLOCK_SIZE
    [(offset, kept)] = data_runs(7, data)
    assert offset == 7
    assert kept is data
