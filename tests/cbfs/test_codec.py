import enum
from dataclasses import dataclass
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbfs.codec import I64, U8, U16, U32, U64, U128, FixedBytes, Format, Older, decode, encode
from cbfs.errors import DecodeError, InvalidError, NewerVersionError


class Colour(enum.IntEnum):
    RED = 0
    GREEN = 1


class Pair(FixedBytes):
    SIZE = 2


class Point(NamedTuple):
    x: U8
    y: I64


@dataclass(frozen=True)
class Nothing:
    pass


@dataclass(frozen=True)
class Everything:
    small: U16
    flag: bool
    text: str
    blob: bytes
    fixed: Pair
    colour: Colour
    maybe: U32 | None
    points: tuple[Point, ...]
    either: Nothing | Point
    huge: U128


SAMPLE = Everything(0x0102, True, "é", b"\xff", Pair(b"ab"), Colour.GREEN, 7, (Point(1, -2),), Point(3, 4), 2**64)
ENCODED = bytes.fromhex(
    "0201 01 0200000000000000 c3a9 0100000000000000 ff 6162 01000000 01 07000000"
    "0100000000000000 01 feffffffffffffff 01000000 03 0400000000000000 0000000000000000 0100000000000000"
)


def test_each_type_has_bincodes_fixed_width_form():
    assert encode(SAMPLE) == ENCODED
    assert decode(Everything, ENCODED) == SAMPLE
    assert type(decode(Everything, ENCODED).fixed) is Pair


def test_every_cut_and_any_trailing_byte_is_refused():
    for data in [*(ENCODED[:length] for length in range(len(ENCODED))), ENCODED + b"\0"]:
        with pytest.raises(DecodeError):
            decode(Everything, data)


@given(st.integers(0, len(ENCODED) - 1), st.integers(0, 255))
def test_a_changed_byte_is_refused_or_is_the_one_encoding_of_another_value(position, byte):
    data = ENCODED[:position] + bytes([byte]) + ENCODED[position + 1 :]
    try:
        value = decode(Everything, data)
    except DecodeError:
        assert data != ENCODED
    else:
        assert encode(value) == data


def test_a_huge_count_is_refused_before_anything_is_allocated():
    with pytest.raises(DecodeError, match="passes the end"):
        decode(tuple[U64, ...], (2**60).to_bytes(8, "little"))


@pytest.mark.parametrize(("value", "kind"), [(Point(256, 0), Point), (b"abc", Pair), (-1, U128), ("\udcff", str)])
def test_a_value_that_does_not_fit_is_refused(value, kind):
    with pytest.raises(InvalidError):
        encode(value, kind)


def test_a_format_names_a_version_that_it_does_not_know():
    assert Format(Point).load(Format(Point).dump(Point(1, 2))) == Point(1, 2)
    with pytest.raises(NewerVersionError, match=r"version 2.*upgrade"):
        Format(Point).load(Format(Point, 2).dump(Point(1, 2)))
    for damaged in (b"", Format(Point, 0).dump(Point(1, 2))):
        with pytest.raises(DecodeError) as caught:
            Format(Point).load(damaged)
        assert not isinstance(caught.value, NewerVersionError)


def test_a_format_reads_every_older_version_and_writes_the_newest():
    form = Format(Point, 3, {1: Older(bool, int), 2: Older(U8, lambda x: Point(x, 9))})
    assert [form.load(each) for each in (b"\1\1", b"\2\7")] == [Point(1, 9), Point(7, 9)]
    assert form.dump(Point(1, 2)) == b"\3" + encode(Point(1, 2))
    with pytest.raises(DecodeError, match="trailing"):
        form.load(b"\2\7\0")
    with pytest.raises(ValueError, match="gap"):
        Format(Point, 3, {1: Older(bool, int)})
