"""qh3, whose packet handling is native code."""

import dataclasses
import logging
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

_SHARED = QuicConfiguration(
    alpn_protocols=[engines.ALPN],
    cipher_suites=[CipherSuite.AES_128_GCM_SHA256, CipherSuite.CHACHA20_POLY1305_SHA256],
    connection_id_length=engines.CONNECTION_ID_SIZE,
    idle_timeout=engines.IDLE_TIMEOUT,
    initial_rtt=engines.INITIAL_ROUND_TRIP,
    max_data=engines.CONNECTION_WINDOW,
    max_stream_data=engines.STREAM_WINDOW,
    # Its own search runs only on clients and stops at an Ethernet frame.
    probe_datagram_size=False,
    verify_mode=ssl.CERT_NONE,
)

# It logs a warning whenever a peer closes a connection, however politely.
logging.getLogger("quic").addFilter(lambda record: not str(record.msg).startswith("Native peer close"))


class _Connection(QuicConnection):
    reset_token: bytes | None = None

    def _create_tls(self, remote_source_cid: bytes | None) -> QuicTlsBridge:
        # Neither parameter has a setting. A client would announce 1472 bytes whatever it can take, which
        # makes downloads several times dearer than uploads, and a server would draw its token at random.
        bridge = super()._create_tls(remote_source_cid)
        [(extension, encoded)] = bridge.tls.handshake_extensions
        parameters = pull_quic_transport_parameters(Buffer(data=encoded))
        parameters.max_udp_payload_size = self.configuration.max_datagram_size
        parameters.stateless_reset_token = self.reset_token
        rewritten = Buffer(capacity=len(encoded) + 64)
        push_quic_transport_parameters(rewritten, parameters)
        bridge.tls.handshake_extensions = [(extension, rewritten.data)]
        return bridge

    def can_open_stream(self) -> bool:
        # Despite its name, this limit counts every stream since the connection began.
        return self.get_next_available_stream_id() // 4 < self.max_concurrent_bidi_streams

    def can_send_stream_data(self, stream_id: int) -> bool:
        return self._stream_can_send(stream_id)

    def abort_stream(self, stream_id: int, code: int) -> None:
        # Each call raises if the stream is already complete, and there is no way to ask first.
        with suppress(ValueError):
            self.reset_stream(stream_id, code)
        with suppress(ValueError):
            self.stop_stream(stream_id, code)

    def unacknowledged_bytes(self) -> int:
        # It does not tell what it keeps of data that was lost, or acknowledged out of order.
        return self.get_send_buffer_size() + self._require_core().bytes_in_flight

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
