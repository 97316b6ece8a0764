"""Batched UDP. One system call carries a run of equal datagrams where the kernel can split and join them."""

import errno
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

import trio

from cbfs.transport.engines import Address

# Linux's numbers, which the socket module does not name.
_UDP_SEGMENT, _UDP_GRO = 103, 104
_IP_PKTINFO, _IP_MTU, _IPV6_MTU = 8, 14, 24

_BUFFER_SIZE = 4 << 20
_RUN_BYTES, _RUN_DATAGRAMS = 65000, 64
# A reader gives way to other tasks, and acknowledges what it has, after this many system calls.
_READS_PER_TURN = 32
_CONTROL_SIZE = 128
_NO_SEGMENTATION = (errno.EINVAL, errno.EIO, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)
_UNREACHABLE = (errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH)

Control = tuple[int, int, bytes]


class Route(NamedTuple):
    """The addressing needed to reply to a sender."""

    peer: Address
    source: tuple[Control, ...] = ()
    """Sets the reply's source to the address that the client wrote to. A wildcard socket could pick another."""


class Arrival(NamedTuple):
    datagrams: list[bytes]
    route: Route


def open_socket(family: int) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_SIZE)
    with suppress(OSError):
        sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
    return sock


def report_local_addresses(sock: socket.socket) -> None:
    with suppress(OSError):
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


class UdpSocket:
    """Owns a socket. A connected one raises `OSError` if its peer is unreachable; other errors count as packet loss."""

    def __init__(self, sock: socket.socket, *, connected: bool) -> None:
        sock.setblocking(False)
        self._socket = sock
        self._connected = connected
        try:
            # A kernel without this option would ignore the request and send one huge datagram.
            sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            self._segments = True
        except OSError:
            self._segments = False

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()

    def first_hop_size(self) -> int | None:
        """The largest datagram that the route to the connected peer takes whole."""
        try:
            if self._socket.family == socket.AF_INET6:
                return self._socket.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - 48
            return self._socket.getsockopt(socket.IPPROTO_IP, _IP_MTU) - 28
        except OSError:
            return None

    async def wait(self) -> None:
        await trio.lowlevel.wait_readable(self._socket)

    def receive(self) -> list[Arrival]:
        """Takes what is waiting. Neighbouring datagrams from one sender come as one arrival."""
        arrivals: list[Arrival] = []
        for _ in range(_READS_PER_TURN):
            try:
                data, controls, _, peer = self._socket.recvmsg(65535, _CONTROL_SIZE)
            except BlockingIOError:
                break
            except OSError as error:
                self._raise_if_unreachable(error)
                break
            if not data:
                continue
            datagrams, source = [data], []
            for level, kind, value in controls:
                if level == socket.IPPROTO_UDP:
                    [size] = struct.unpack("i", value)
                    datagrams = [data[start : start + size] for start in range(0, len(data), size)]
                elif level == socket.IPPROTO_IP:
                    # Without the interface number, the routing table chooses the way out.
                    source.append((level, kind, bytes(4) + value[4:]))
                else:
                    source.append((level, kind, value[:16] + bytes(4)))
            if arrivals and arrivals[-1].route.peer == peer:
                arrivals[-1].datagrams.extend(datagrams)
            else:
                arrivals.append(Arrival(datagrams, Route(peer, tuple(source))))
        return arrivals

    def send(self, datagrams: list[bytes], route: Route) -> None:
        start = 0
        while start < len(datagrams):
            is_joinable = self._segments and 2 * len(datagrams[start]) <= _RUN_BYTES
            end = _end_of_run(datagrams, start) if is_joinable else start + 1
            self._send_run(datagrams[start:end], route)
            start = end

    def _send_run(self, run: list[bytes], route: Route) -> None:
        controls = route.source
        if len(run) > 1:
            controls += ((socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(run[0]))),)
        try:
            if self._connected:
                self._socket.sendmsg(run, controls)
            else:
                self._socket.sendmsg(run, controls, 0, route.peer)
        except OSError as error:
            self._raise_if_unreachable(error)
            # The cause may be this one route, so other runs still try.
            if len(run) > 1 and error.errno in _NO_SEGMENTATION:
                for datagram in run:
                    self._send_run([datagram], route)

    def _raise_if_unreachable(self, error: OSError) -> None:
        if self._connected and error.errno in _UNREACHABLE:
            raise error


def _end_of_run(datagrams: list[bytes], start: int) -> int:
    """The kernel cuts a run at multiples of its first datagram's size, so only the last may be shorter."""
    size = len(datagrams[start])
    limit = min(len(datagrams), start + min(_RUN_DATAGRAMS, _RUN_BYTES // size))
    end = start + 1
    while end < limit and len(datagrams[end]) == size:
        end += 1
    return end + 1 if end < limit and len(datagrams[end]) < size else end
