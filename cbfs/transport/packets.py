"""The few QUIC packets that are read or written outside any connection.

*Size probes.* Neither engine can raise its datagram size once connected, so a client measures the path
first. It sends packets of several sizes with a reserved version number, and the server answers each with a
Version Negotiation packet that is as large. The largest answer has passed both ways. The client then pads
its Initial packet to that size, which is how the server learns it.

*Stateless resets.* A server answers a packet of an unknown connection with the token that it would have
announced for that connection. Tokens derive from its key, so they outlive the process.
"""

import hmac
import os

from cbfs.transport.engines import CONNECTION_ID_SIZE

MIN_DATAGRAM_SIZE = 1200
TOKEN_SIZE = 16
MAX_RESET_SIZE = 41
_MIN_RESET_SIZE = 21

_LONG_HEADER, _FIXED_BIT, _TYPE_BITS = 0x80, 0x40, 0x30
_NEGOTIATION, _VERSION_1, _RESERVED_VERSION = bytes(4), b"\0\0\0\1", b"\xca\xba\xfa\x5a"


def has_long_header(datagram: bytes) -> bool:
    return datagram[0] >= _LONG_HEADER


def destination_id(datagram: bytes) -> bytes:
    if datagram[0] < _LONG_HEADER:
        return datagram[1 : 1 + CONNECTION_ID_SIZE]
    return datagram[6 : 6 + datagram[5]] if len(datagram) > 5 else b""


def opens_connection(datagram: bytes) -> bool:
    return (
        len(datagram) >= MIN_DATAGRAM_SIZE
        and datagram[0] & (_LONG_HEADER | _TYPE_BITS) == _LONG_HEADER
        and datagram[1:5] == _VERSION_1
        and 8 <= datagram[5] <= 20
    )


def _long_header(version: bytes, destination: bytes, source: bytes) -> bytes:
    ids = bytes([len(destination)]) + destination + bytes([len(source)]) + source
    return bytes([_LONG_HEADER | _FIXED_BIT]) + version + ids


def probe(nonce: bytes, size: int) -> bytes:
    return _long_header(_RESERVED_VERSION, nonce, nonce).ljust(size, b"\0")


def answer_probe(datagram: bytes) -> bytes | None:
    """Answers an unknown version with Version Negotiation, never larger than the probe. Answers get no answer."""
    is_known_version = datagram[1:5] in (_NEGOTIATION, _VERSION_1)
    if len(datagram) < MIN_DATAGRAM_SIZE or not has_long_header(datagram) or is_known_version:
        return None
    destination = destination_id(datagram)
    at = 6 + len(destination)
    answer = _long_header(_NEGOTIATION, datagram[at + 1 : at + 1 + datagram[at]], destination) + _VERSION_1
    filler = b"\x0a\x0a\x0a\x0a"
    return answer + filler * ((len(datagram) - len(answer)) // len(filler))


def is_probe_answer(datagram: bytes, nonce: bytes) -> bool:
    return datagram[1:5] == _NEGOTIATION and has_long_header(datagram) and destination_id(datagram) == nonce


def reset_token(secret: bytes, connection_id: bytes) -> bytes:
    return hmac.digest(secret, connection_id, "sha256")[:TOKEN_SIZE]


def stateless_reset(secret: bytes, datagram: bytes) -> bytes | None:
    """A reset is smaller than what it answers, so two servers cannot keep resetting each other."""
    size = min(len(datagram) - 1, MAX_RESET_SIZE)
    if size < _MIN_RESET_SIZE or has_long_header(datagram):
        return None
    noise = os.urandom(size - TOKEN_SIZE)
    first = _FIXED_BIT | noise[0] % _FIXED_BIT
    return bytes([first]) + noise[1:] + reset_token(secret, destination_id(datagram))
