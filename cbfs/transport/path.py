"""Finds a working route to a server, and the largest datagram that it carries."""

import os
import socket
from typing import NamedTuple

import trio

from cbfs.retry import Backoff
from cbfs.transport import packets
from cbfs.transport.engines import Address
from cbfs.transport.udp import Route, UdpSocket, open_socket

# Loopback for each engine, a jumbo frame, Ethernet, and common tunnels, each less the IPv6 and UDP headers.
_SIZES = (65000, 16000, 8952, 1452, 1372, 1332, 1232)
_ETHERNET, _ETHERNET_IPV4 = 1452, 1472
_LARGE_PROBE_TIMEOUT = 0.25
_PROBE_BACKOFF = Backoff(0.3, 1.0)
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
    waits, began = _PROBE_BACKOFF.delays(), trio.current_time()
    try:
        while True:
            wait = next(waits)
            for family, address in list(candidates):
                try:
                    # The socket is kept between rounds, so that a slow answer still counts.
                    if address not in opened:
                        opened[address] = _connect(family, address)
                    udp, route, size = opened[address], Route(address), None
                    largest = max(min(ceiling, udp.first_hop_size() or _ETHERNET), packets.MIN_DATAGRAM_SIZE)
                    # The first probes may only be queued, and more of them would lengthen the queue.
                    likeliest = [min(largest, _ETHERNET_IPV4)] * (wait == _PROBE_BACKOFF.first)
                    with trio.move_on_after(wait):
                        size = await _measure(udp, route, nonce, [*likeliest, packets.MIN_DATAGRAM_SIZE])
                    if size:
                        size = await _enlarge(udp, route, size, largest, trio.current_time() - began)
                        return Path(opened.pop(address), route, size)
                except OSError:
                    candidates.remove((family, address))
                    if not candidates:
                        raise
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


async def _measure(udp: UdpSocket, route: Route, nonce: bytes, sizes: list[int]) -> int:
    """Returns the largest of `sizes` that gets through. Probes go largest first, so the first answer is the best."""
    for size in sorted(set(sizes), reverse=True):
        udp.send([packets.probe(nonce, size)], route)
    while True:
        await udp.wait()
        datagrams = [datagram for arrival in udp.receive() for datagram in arrival.datagrams]
        answered = [len(each) + _ANSWER_SHORTFALL for each in datagrams if packets.is_probe_answer(each, nonce)]
        if passed := [size for size in sizes if size <= max(answered, default=0)]:
            return max(passed)


async def _enlarge(udp: UdpSocket, route: Route, size: int, largest: int, round_trip: float) -> int:
    """Probes sizes above one that works. It gives up soon, as a link that carries them slowly is better without."""
    candidates = {min(each, largest) for each in (largest, _ETHERNET_IPV4, *_SIZES)}
    above = sorted((each for each in candidates if each > size), reverse=True)
    # Large probes are costly, so the likeliest size is tried alone, and only if an Ethernet frame gets through.
    jumbo = [each for each in above if each > _ETHERNET_IPV4]
    with trio.move_on_after(_LARGE_PROBE_TIMEOUT + 2 * min(round_trip, _PROBE_BACKOFF.longest)):
        for sizes, needed in ((above[len(jumbo) :], 0), (jumbo[:1], _ETHERNET_IPV4), (jumbo[1:], _ETHERNET_IPV4)):
            if sizes and needed <= size < max(sizes):
                size = await _measure(udp, route, os.urandom(_NONCE_SIZE), [*sizes, size])
    return size
