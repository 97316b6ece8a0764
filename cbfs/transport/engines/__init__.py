"""The QUIC implementations. Each module adapts one library to the `Quic` interface, and only `load` imports them."""

import importlib
import os
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, cast

from cbfs.errors import InvalidError

if TYPE_CHECKING:
    from cbfs.transport.certificate import Certificate

NAMES = ("qh3", "aioquic")

ALPN = "cbfs/1"
CONNECTION_ID_SIZE = 8
SETTINGS: dict[str, Any] = {
    "alpn_protocols": [ALPN],
    "connection_id_length": CONNECTION_ID_SIZE,
    "idle_timeout": 60.0,
    "initial_rtt": 0.1,
    "max_data": 16 << 20,
    # A whole frame fits in a stream's window, so no call waits for more credit.
    "max_stream_data": 4 << 20,
}

Address = tuple[Any, ...]


class Closure(Protocol):
    error_code: int
    reason_phrase: str


class Quic(Protocol):
    """One connection's state machine. It does no I/O, and reads no clock."""

    host_cid: bytes

    # What the libraries have in common.

    def connect(self, addr: Address, now: float) -> None: ...
    def datagrams_to_send(self, now: float) -> list[tuple[bytes, Address]]: ...
    def get_timer(self) -> float | None: ...
    def handle_timer(self, now: float) -> None: ...
    def next_event(self) -> Any: ...
    def get_next_available_stream_id(self) -> int: ...
    def send_stream_data(self, stream_id: int, data: bytes, end_stream: bool = False) -> None: ...
    def send_ping(self, uid: int) -> None: ...
    def close(self) -> None: ...

    # What each adapter adds.

    def receive_many_datagrams(self, datagrams: list[bytes], addr: Address, now: float) -> None: ...
    def can_open_stream(self) -> bool: ...
    def can_send_stream_data(self, stream_id: int) -> bool: ...
    def peer_certificate_der(self) -> bytes: ...
    def peer_reset_token(self) -> bytes | None: ...

    def datagram_size(self) -> int: ...
    def lost_packets(self) -> int: ...

    def round_trip(self) -> float:
        """The smoothed estimate, or 0 before there is one."""

    def abort_stream(self, stream_id: int, code: int) -> None:
        """Ends whichever directions of the stream are still open."""

    def unacknowledged_bytes(self) -> int:
        """Estimates the buffered stream data, sent or not, that the peer has yet to acknowledge."""

    def closure(self) -> Closure | None:
        """Returns why the connection closed, as soon as that is known, without waiting for its draining period."""


class Engine(Protocol):
    """What an adapter module provides."""

    MAX_DATAGRAM_SIZE: int
    events: ModuleType

    def client(self, datagram_size: int) -> Quic: ...

    def acceptor(
        self, certificate: "Certificate", reset_token: Callable[[bytes], bytes]
    ) -> Callable[[bytes, int], Quic]:
        """Makes server connections, given the id that the client first wrote to and a datagram size."""


def choose(name: str | None) -> str:
    name = name or os.environ.get("CBFS_QUIC") or NAMES[0]
    if name not in NAMES:
        raise InvalidError(f"there is no QUIC engine {name!r}; set CBFS_QUIC to {' or '.join(NAMES)}")
    return name


def load(name: str | None) -> Engine:
    return cast(Engine, importlib.import_module(f"{__name__}.{choose(name)}"))
