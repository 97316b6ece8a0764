import pytest

from cbfs.errors import DecodeError, InvalidError
from cbfs.transport.frames import (
    MAX_FRAME_SIZE,
    MAX_PAYLOAD_SIZE,
    FrameParser,
    OversizedFrameError,
    header_for,
)


def test_a_header_is_the_version_and_a_big_endian_length():
    assert header_for(bytes(0x0102)) == b"\x01\x00\x00\x01\x02"


def test_the_limit_counts_the_header():
    payload = bytes(MAX_PAYLOAD_SIZE)
    assert len(header_for(payload) + payload) == MAX_FRAME_SIZE == 1_114_112
    with pytest.raises(InvalidError):
        header_for(payload + b"x")


@pytest.mark.parametrize("step", [1, 2, 5, 7, 511, 512, 5000])
@pytest.mark.parametrize("payload", [b"", b"x", bytes(range(256)) * 9], ids=len)
def test_a_frame_is_read_however_it_is_split(payload, step):
    frame, parser = header_for(payload) + payload, FrameParser()
    for start in range(0, len(frame), step):
        parser.feed(frame[start : start + step])
    result = parser.finish()
    assert (type(result), result) == (bytes, payload)


def test_an_unknown_version_is_refused_at_the_first_byte():
    with pytest.raises(DecodeError, match="version 2"):
        FrameParser().feed(b"\x02")


def test_an_oversized_length_is_refused_from_the_header_alone():
    with pytest.raises(OversizedFrameError):
        FrameParser().feed(b"\x01" + (MAX_PAYLOAD_SIZE + 1).to_bytes(4, "big"))


def test_trailing_bytes_are_refused():
    parser = FrameParser()
    parser.feed(header_for(b"abc") + b"abc")
    with pytest.raises(DecodeError, match="follow"):
        parser.feed(b"d")


@pytest.mark.parametrize("kept", range(8))
def test_a_cut_frame_is_refused(kept):
    parser = FrameParser()
    parser.feed((header_for(b"abc") + b"abc")[:kept])
    with pytest.raises(DecodeError, match="ended"):
        parser.finish()
