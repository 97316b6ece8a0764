"""Finds a working route to a server, and the largest datagram that it carries."""

import os
import socket
from typing import NamedTuple

import trio

from cbfs.transport import packets
from cbfs.transport.engines import Address
from cbfs.transport.udp import Route, UdpSocket, open_socket

# Loopback for each engine, a jumbo frame, Ethernet, and common tunnels, each less the IPv6 and UDP headers.
_SIZES = (65000, 16000, 8952, 1452, 1372, 1332, 1232)
_ETHERNET = 1452
_FIRST_WAIT, _LONGEST_WAIT = 0.2, 1.0
# A probe's header has 7 bytes beside two copies of this, and its answer grows in fours.
_NONCE_SIZE = 8
_ANSWER_SHORTFALL = 3


class Path(NamedTuple):
    udp: UdpSocket
    route: Route
    datagram_size: int


async def find_path(host: str, port: int, ceiling: int) -> Path:
    """Asks each of the host's addresses in turn until one answers. Raises `OSError` if all refuse."""
    found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    candidates = [(family, address) for family, _, _, _, address in found]
    nonce = os.urandom(_NONCE_SIZE)
    opened: dict[Address, UdpSocket] = {}
    wait = _FIRST_WAIT
    try:
        while True:
            for family, address in list(candidates):
                try:
                    # The socket is kept between rounds, so that a slow answer still counts.
                    if address not in opened:
                        opened[address] = _connect(family, address)
                    with trio.move_on_after(wait):
                        size = await _measure(opened[address], Route(address), nonce, ceiling)
                        return Path(opened.pop(address), Route(address), size)
                except OSError:
                    candidates.remove((family, address))
                    if not candidates:
                        raise
            wait = min(2 * wait, _LONGEST_WAIT)
    finally:
        for udp in opened.values():
            udp.close()


def _connect(family: int, address: Address) -> UdpSocket:
    sock = open_socket(family)
    try:
        sock.connect(address)
    except OSError:
        sock.close()
        raise
    return UdpSocket(sock, connected=True)


async def _measure(udp: UdpSocket, route: Route, nonce: bytes, ceiling: int) -> int:
    largest = max(min(ceiling, udp.first_hop_size() or _ETHERNET), packets.MIN_DATAGRAM_SIZE)
    sizes = sorted({min(size, largest) for size in (largest, *_SIZES, packets.MIN_DATAGRAM_SIZE)})
    # Largest first: the first answer to come back is then the best.
    for size in reversed(sizes):
        udp.send([packets.probe(nonce, size)], route)
    while True:
        await udp.wait()
        answered = [
            len(datagram) + _ANSWER_SHORTFALL
            for arrival in udp.receive()
            for datagram in arrival.datagrams
            if packets.is_probe_answer(datagram, nonce)
        ]
        if passed := [size for size in sizes if size <= max(answered, default=0)]:
            return passed[-1]
