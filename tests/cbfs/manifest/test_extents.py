from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbfs.errors import IntegrityError
from cbfs.manifest import extents
from cbfs.manifest.extents import Extent, Inline, Lost

SOURCE = Inline(bytes(range(1, 256)))
OFFSETS = st.integers(0, 60)


def read(extent):
    return extents.read_extent(extent, None)


@given(st.lists(st.tuples(OFFSETS, st.integers(1, 20), st.none() | OFFSETS)), OFFSETS, OFFSETS)
def test_splices_behave_like_writes_to_an_array(operations, start, length):
    model, found, allocated = bytearray(200), [], 0
    for offset, size, position in operations:
        new = [] if position is None else [Extent(offset, size, SOURCE, position)]
        allocated += extents.splice(found, offset, offset + size, new)
        model[offset : offset + size] = read(new[0]) if new else bytes(size)
    assert extents.read_range(found, start, start + length, read) == model[start : start + length]
    assert allocated == extents.allocated(found) == 200 - model.count(0)
    assert all(first.end <= second.offset for first, second in pairwise(found))
    assert all(extent.length for extent in found)


def test_sequential_writes_make_one_extent():
    found = []
    for offset in range(0, 100, 10):
        extents.splice(found, offset, offset + 10, [Extent(offset, 10, SOURCE, offset)])
    assert found == [Extent(0, 100, SOURCE, 0)]


def test_lost_bytes_are_an_error_and_not_zeros():
    with pytest.raises(IntegrityError):
        extents.read_range([Extent(5, 5, Lost(), 0)], 0, 10, read)
