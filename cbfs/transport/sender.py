"""Hands one connection's frames to its engine no faster than the window allows, and small ones first.

Frames of similar size are sent one after another, so that a lost connection wastes at most one. A frame that is much
smaller than those in progress is interleaved with them, and one of a packet or two does not wait at all.
"""

from dataclasses import dataclass
from typing import cast

import trio

from cbfs.clock import wall_clock
from cbfs.transport import frames
from cbfs.transport.engines import Quic
from cbfs.transport.window import Window

# Larger datagrams exist only on fast paths, where the window is many times their size.
_ETHERNET_DATAGRAM = 1472
# What qh3 leaves free for headers. A byte more would spill into a packet of its own.
_PACKET_OVERHEAD = 64
_EPOCH_OFFSET = trio.lowlevel.RunVar[float]("epoch offset")


def _epoch_offset() -> float:
    """Returns the offset from trio's clock to Unix time. It is read once, so windows agree even if the clock is set."""
    try:
        return _EPOCH_OFFSET.get()
    except LookupError:
        _EPOCH_OFFSET.set(wall_clock() / 1000 - trio.current_time())
        return _EPOCH_OFFSET.get()


@dataclass(slots=True)
class _Frame:
    header: bytes
    rest: memoryview


class Sender:
    def __init__(self, quic: Quic, datagram_size: int, delay: float) -> None:
        self.held = 0
        """Bytes that the engine has not been given yet."""
        self._quic = quic
        self._packet_size = min(datagram_size, _ETHERNET_DATAGRAM) - _PACKET_OVERHEAD
        self._window = Window(self._packet_size, delay)
        self._epoch_offset = _epoch_offset()
        self._in_flight = 0
        self._has_written = False
        self._losses = 0
        self._started: dict[int, _Frame] = {}
        self._queued: dict[int, _Frame] = {}

    def add(self, stream_id: int, payload: bytes) -> None:
        header = frames.header_for(payload)
        if len(payload) <= 2 * self._packet_size:
            self._write(stream_id, header + payload, is_last=True)
            return
        # This reserves the stream id and sends nothing: a header would start the server's stall timeout.
        self._quic.send_stream_data(stream_id, b"")
        self._queued[stream_id] = _Frame(header, memoryview(payload))
        self.held += len(payload)
        self._start_frames()

    def drop(self, stream_id: int) -> None:
        """Call it before the stream is reset."""
        if frame := self._started.pop(stream_id, None) or self._queued.pop(stream_id, None):
            self.held -= len(frame.rest)
            self._start_frames()

    def note_losses(self) -> bool:
        """Whether the engine has found any packet lost since the last call."""
        before, self._losses = self._losses, self._quic.lost_packets()
        if self._losses > before:
            self._window.on_loss()
        return self._losses > before

    def count_acknowledged(self, now: float) -> int:
        """How many bytes the peer has acknowledged since the last call."""
        if not self._in_flight:
            return 0
        count = max(0, self._in_flight - self._quic.unacknowledged_bytes())
        self._in_flight -= count
        self._window.on_acknowledged(count, now + self._epoch_offset)
        return count

    def fill(self, now: float) -> None:
        # The engines count the headers of packets in flight too, which must not cost a whole packet.
        limit = self._window.size + self._packet_size // 4
        while self._started and (packets := (limit - self._in_flight) // self._packet_size) > 0:
            stream_id = next(iter(self._started))
            if not self._quic.can_send_stream_data(stream_id):
                self.drop(stream_id)
                continue
            frame = self._started.pop(stream_id)
            size = packets * self._packet_size - len(frame.header)
            part, frame.rest = frame.rest[:size], frame.rest[size:]
            self.held -= len(part)
            if frame.header:
                self._write(stream_id, frame.header, is_last=False)
                frame.header = b""
            self._write(stream_id, part, is_last=not frame.rest)
            if frame.rest:
                self._started[stream_id] = frame
            else:
                self._start_frames()
        if self._has_written:
            self._has_written = False
            self._window.on_sent(self._in_flight, now + self._epoch_offset)

    def _write(self, stream_id: int, data: bytes | memoryview, *, is_last: bool) -> None:
        self._in_flight, self._has_written = self._in_flight + len(data), True
        # Both engines accept a memoryview, though only one is annotated so.
        self._quic.send_stream_data(stream_id, cast(bytes, data), end_stream=is_last)

    def _start_frames(self) -> None:
        smallest = min((len(frame.rest) for frame in self._started.values()), default=None)
        for stream_id, frame in list(self._queued.items()):
            if smallest is None or 2 * len(frame.rest) <= smallest:
                self._started[stream_id] = self._queued.pop(stream_id)
                smallest = len(frame.rest)
