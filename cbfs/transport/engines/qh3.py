"""qh3, whose packet handling is native code.

It frames data for several streams at once, and sends the frames as the congestion window allows. It forgets a
finished stream when its events are read, even if such a frame still waits, and sending that frame then breaks the
connection beyond repair. Only a reset, a stop or a probe's copy can outlive its stream. So for a while after any of
those, frames are sent before events are read, and events wait while a full window may be keeping frames back.
"""

import dataclasses
import logging
import math
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from qh3._hazmat import Buffer
from qh3.quic import events as events
from qh3.quic.configuration import QuicConfiguration
from qh3.quic.connection import QuicConnection
from qh3.quic.packet import pull_quic_transport_parameters, push_quic_transport_parameters
from qh3.quic.tls_bridge import QuicTlsBridge
from qh3.tls import CipherSuite

from cbfs.transport import engines

if TYPE_CHECKING:
    from cbfs.transport.certificate import Certificate

MAX_DATAGRAM_SIZE = 65000

_WORKAROUND_SECONDS = 2.0
# The longest that events are delayed. A slow link can keep the window full for longer than a client's timeout.
_MAX_EVENT_DELAY = 0.25
_STREAM_FORGOTTEN = "reserved stream is missing"
_FRAME_DOES_NOT_FIT = "packet builder capacity exhausted"

_SHARED = QuicConfiguration(
    **engines.SETTINGS,
    cipher_suites=[CipherSuite.AES_128_GCM_SHA256, CipherSuite.CHACHA20_POLY1305_SHA256],
    # qh3's own path MTU discovery runs only on clients, and stops at the size of an Ethernet frame.
    probe_datagram_size=False,
    verify_mode=ssl.CERT_NONE,
)

# qh3 logs a warning whenever a peer closes a connection, even cleanly.
logging.getLogger("quic").addFilter(lambda record: not str(record.msg).startswith("Native peer close"))


class _Connection(QuicConnection):
    reset_token: bytes | None = None
    _now = 0.0
    _workaround_until = -math.inf
    _held_until = math.inf
    _sent_early: tuple[tuple[bytes, engines.Address], ...] = ()

    def _create_tls(self, remote_source_cid: bytes | None) -> QuicTlsBridge:
        # Neither parameter has a setting. A client would announce 1472 bytes whatever it can receive, which makes
        # downloads cost several times more than uploads, and a server would pick its reset token at random.
        bridge = super()._create_tls(remote_source_cid)
        [(extension, encoded)] = bridge.tls.handshake_extensions
        parameters = pull_quic_transport_parameters(Buffer(data=encoded))
        parameters.max_udp_payload_size = self.configuration.max_datagram_size
        parameters.stateless_reset_token = self.reset_token
        rewritten = Buffer(capacity=len(encoded) + 64)
        push_quic_transport_parameters(rewritten, parameters)
        bridge.tls.handshake_extensions = [(extension, rewritten.data)]
        return bridge

    def receive_many_datagrams(self, datagrams: list[bytes], addr: engines.Address, now: float) -> None:
        self._now = now
        super().receive_many_datagrams(datagrams, addr, now)

    def handle_timer(self, now: float) -> None:
        self._now = now
        super().handle_timer(now)
        if self._handshake_complete and self._require_core().pto_count:
            self._workaround_until = now + _WORKAROUND_SECONDS

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, engines.Address]]:
        self._now = now
        outgoing, self._sent_early = list(self._sent_early), ()
        try:
            while self._core and (transmit := self._core.poll_transmit(now)):
                outgoing.append(transmit[:2])
        except (RuntimeError, ValueError) as error:
            if not str(error).endswith((_STREAM_FORGOTTEN, _FRAME_DOES_NOT_FIT)):
                raise
            # QUIC lets a server send an unvalidated address three times the bytes received from it, and qh3 raises when
            # what is left of that limit is less than a frame. A handshake resumes with the client's next packet. After
            # a change of address the connection cannot resume, since the path challenge is queued behind that frame.
            if self._is_client or self._handshake_complete:
                raise ConnectionAbortedError(f"qh3 cannot go on: {error}") from error
        return outgoing

    def _drain_core(self) -> None:
        if self._now < self._workaround_until:
            self._sent_early = tuple(self.datagrams_to_send(self._now))
            core = self._require_core()
            room = core.congestion_window - core.bytes_in_flight
            if room < self.configuration.max_datagram_size and core.state == "connected":
                self._held_until = min(self._held_until, self._now + _MAX_EVENT_DELAY)
                if self._now < self._held_until:
                    return
        self._held_until = math.inf
        super()._drain_core()

    def can_open_stream(self) -> bool:
        # Despite its name, this limit counts every stream since the connection began.
        return self.get_next_available_stream_id() // 4 < self.max_concurrent_bidi_streams

    def can_send_stream_data(self, stream_id: int) -> bool:
        return self._stream_can_send(stream_id)

    def abort_stream(self, stream_id: int, code: int) -> None:
        self._workaround_until = self._now + _WORKAROUND_SECONDS
        # Each call raises if the stream is already complete, and there is no way to ask first.
        with suppress(ValueError):
            self.reset_stream(stream_id, code)
        with suppress(ValueError):
            self.stop_stream(stream_id, code)

    def unacknowledged_bytes(self) -> int:
        # qh3 does not report buffered data that was lost, or acknowledged out of order.
        return self.get_send_buffer_size() + self._require_core().bytes_in_flight

    def datagram_size(self) -> int:
        return self.configuration.max_datagram_size

    def lost_packets(self) -> int:
        return self._core.loss_total if self._core else 0

    def round_trip(self) -> float:
        return (self._core and self._core.smoothed_rtt) or 0.0

    def peer_certificate_der(self) -> bytes:
        certificate = self.get_peercert()
        return certificate.public_bytes() if certificate else b""

    def peer_reset_token(self) -> bytes | None:
        parameters = self._applied_transport_parameters
        return parameters.stateless_reset_token if parameters else None

    def closure(self) -> engines.Closure | None:
        return self._close_event


def client(datagram_size: int) -> engines.Quic:
    return _Connection(configuration=dataclasses.replace(_SHARED, max_datagram_size=datagram_size))


def acceptor(certificate: "Certificate", reset_token: Callable[[bytes], bytes]) -> Callable[[bytes, int], engines.Quic]:
    configuration = dataclasses.replace(_SHARED, is_client=False)
    configuration.load_cert_chain(certificate.certificate_pem, certificate.key_pem)

    def accept(first_id: bytes, datagram_size: int) -> engines.Quic:
        connection = _Connection(
            configuration=dataclasses.replace(configuration, max_datagram_size=datagram_size),
            original_destination_connection_id=first_id,
        )
        connection.reset_token = reset_token(connection.host_cid)
        return connection

    return accept
