"""The frame that each direction of a stream carries: `[version u8][length u32 big-endian][payload]`.

A stream holds exactly one frame and then ends. Where there is no frame to give, it is reset with a `Reset`.
"""

import enum
import struct

from cbfs.errors import DecodeError, InvalidError

VERSION = 1
MAX_SHARD_SIZE = 1 << 20
MAX_FRAME_SIZE = MAX_SHARD_SIZE + (64 << 10)

_HEADER = struct.Struct(">BI")
MAX_PAYLOAD_SIZE = MAX_FRAME_SIZE - _HEADER.size


class Reset(enum.IntEnum):
    """The application error codes of RESET_STREAM and STOP_SENDING."""

    CANCELLED = 1
    MALFORMED = 2
    OVERSIZED = 3
    BUSY = 4
    FAILED = 5


class OversizedFrameError(DecodeError):
    """A header announces more than a frame may hold."""


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_SIZE:
        raise InvalidError(f"a frame holds at most {MAX_PAYLOAD_SIZE} bytes, not {len(payload)}")


def header_for(payload: bytes) -> bytes:
    """The header alone, so that a large payload is not copied just to put five bytes before it."""
    check_size(payload)
    return _HEADER.pack(VERSION, len(payload))


class FrameParser:
    """Parses a stream's bytes as they arrive, and rejects a bad frame as early as possible."""

    def __init__(self) -> None:
        self.length: int | None = None
        """The size of the payload, once the header is complete."""
        self._header = b""
        self._pieces: list[bytes | bytearray] = []
        self._received = 0

    def feed(self, data: bytes) -> None:
        if self.length is None:
            wanted = _HEADER.size - len(self._header)
            self._header += data[:wanted]
            self.length = self._read_header()
            if self.length is None:
                return
            data = data[wanted:]
        self._received += len(data)
        if self._received > self.length:
            raise DecodeError("bytes follow the end of the frame")
        self._keep(data)

    def finish(self) -> bytes:
        """Returns the payload. Call it when the stream has ended."""
        if self._received != self.length:
            raise DecodeError("the stream ended before the frame did")
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)

    def _read_header(self) -> int | None:
        if self._header and self._header[0] != VERSION:
            raise DecodeError(f"the frame has version {self._header[0]}, and this release reads {VERSION}")
        if len(self._header) < _HEADER.size:
            return None
        length: int = _HEADER.unpack(self._header)[1]
        if length > MAX_PAYLOAD_SIZE:
            raise OversizedFrameError(f"a frame holds at most {MAX_PAYLOAD_SIZE} bytes, not {length}")
        return length

    def _keep(self, data: bytes) -> None:
        # Small pieces are joined: as separate objects, they would take many times the announced size in memory.
        if len(data) >= 512 or not self._pieces:
            self._pieces.append(data)
        elif isinstance(last := self._pieces[-1], bytearray):
            last += data
        else:
            self._pieces.append(bytearray(data))
