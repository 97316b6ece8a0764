"""aioquic, which is pure Python: slower, and an independent check on the default engine."""

import dataclasses
import logging
import ssl
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from aioquic.quic import events as events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.congestion.reno import RenoCongestionControl
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicProtocolVersion
from aioquic.tls import CipherSuite
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from cbfs.transport import engines

if TYPE_CHECKING:
    from cbfs.transport.certificate import Certificate

# It writes the length of a STREAM frame in 14 bits, and does not check that it fits.
MAX_DATAGRAM_SIZE = 16000

_SHARED = QuicConfiguration(
    **engines.SETTINGS,
    cipher_suites=[CipherSuite.AES_128_GCM_SHA256, CipherSuite.CHACHA20_POLY1305_SHA256],
    migrate_to_preferred_address=False,
    supported_versions=[QuicProtocolVersion.VERSION_1],
    verify_mode=ssl.CERT_NONE,
)

# Without a handler, its warnings about a peer's mistakes would reach the user's terminal.
logging.getLogger("quic").addHandler(logging.NullHandler())


class _Connection(QuicConnection):
    _recoveries = 0
    _recovery_began = 0.0

    def announce_reset_token(self, token: bytes) -> None:
        self._host_cids[0].stateless_reset_token = token

    def receive_many_datagrams(self, datagrams: list[bytes], addr: engines.Address, now: float) -> None:
        for datagram in datagrams:
            self.receive_datagram(datagram, addr, now)

    def can_open_stream(self) -> bool:
        # It would queue streams beyond the limit, and keep the cancelled ones too.
        return self.get_next_available_stream_id() // 4 < self._remote_max_streams_bidi

    def abort_stream(self, stream_id: int, code: int) -> None:
        self.reset_stream(stream_id, code)
        self.stop_stream(stream_id, code)

    def unacknowledged_bytes(self) -> int:
        return sum(len(stream.sender._buffer) for stream in self._streams.values() if not stream.is_finished)

    def datagram_size(self) -> int:
        return self.configuration.max_datagram_size

    def lost_packets(self) -> int:
        # aioquic keeps no count, so each congestion recovery is counted as one lost packet.
        began = cast(RenoCongestionControl, self._loss._cc)._congestion_recovery_start_time
        self._recoveries, self._recovery_began = self._recoveries + (began > self._recovery_began), began
        return self._recoveries

    def round_trip(self) -> float:
        return self._loss._rtt_smoothed

    def peer_certificate_der(self) -> bytes:
        chain = self.tls.peer_certificates
        return chain[0].public_bytes(Encoding.DER) if chain else b""

    def peer_reset_token(self) -> bytes | None:
        return self._peer_cid.stateless_reset_token or None

    def closure(self) -> engines.Closure | None:
        return self._close_event


def client(datagram_size: int) -> engines.Quic:
    return _Connection(configuration=dataclasses.replace(_SHARED, max_datagram_size=datagram_size))


def acceptor(certificate: "Certificate", reset_token: Callable[[bytes], bytes]) -> Callable[[bytes, int], engines.Quic]:
    configuration = dataclasses.replace(
        _SHARED,
        is_client=False,
        certificate=x509.load_pem_x509_certificate(certificate.certificate_pem),
        private_key=load_pem_private_key(certificate.key_pem, password=None),
    )

    def accept(first_id: bytes, datagram_size: int) -> engines.Quic:
        connection = _Connection(
            configuration=dataclasses.replace(configuration, max_datagram_size=datagram_size),
            original_destination_connection_id=first_id,
        )
        connection.announce_reset_token(reset_token(connection.host_cid))
        return connection

    return accept
