"""Answers calls on a UDP socket. Nothing that a client sends, and no failure of the handler, stops it."""

import errno
import hmac
import logging
import socket
from functools import partial
from itertools import groupby

import trio

from cbfs.errors import CbfsError, ConflictError, InvalidError
from cbfs.tasks import task_group
from cbfs.transport import engines, packets
from cbfs.transport.budget import Budget
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import format_address
from cbfs.transport.inbound import Handler, Inbound, Service
from cbfs.transport.limits import PeerLimits, Peers, ServerLoad
from cbfs.transport.udp import Route, UdpSocket, open_socket, report_local_addresses

logger = logging.getLogger(__name__)

MAX_BUFFERED_BYTES = 128 << 20
MAX_CONNECTIONS = 1024


def bind(host: str, port: int) -> socket.socket:
    """Opens a socket for `serve`. Port 0 takes any free one."""
    address = format_address(host, port)
    if not 0 <= port <= 0xFFFF:
        raise InvalidError(f"cannot listen on {address}: a port is between 0 and 65535")
    try:
        family, _, _, _, local = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        sock = open_socket(family)
    except (OSError, UnicodeError) as error:
        raise InvalidError(f"cannot listen on {address}: {getattr(error, 'strerror', error)}") from error
    try:
        report_local_addresses(sock)
        sock.bind(local)
    except OSError as error:
        sock.close()
        if error.errno == errno.EADDRINUSE:
            raise ConflictError(
                f"UDP port {address} is in use; stop the program that holds it, or choose another"
            ) from error
        raise CbfsError(f"cannot listen on {address}: {error.strerror}") from error
    return sock


async def serve(
    sock: socket.socket,
    certificate: Certificate,
    handler: Handler,
    *,
    engine: str | None = None,
    limits: PeerLimits | None = None,
    load: ServerLoad | None = None,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled, then closes its connections and `sock`.

    Each request has a task, which is cancelled if the caller gives up or the connection ends.
    `limits` apply to each source address, and `load` is kept up to date with or without them.
    """
    udp = UdpSocket(sock, connected=False)
    try:
        async with task_group() as nursery:
            peers = Peers(limits, load or ServerLoad())
            service = Service(engines.load(engine), udp, handler, nursery, Budget(MAX_BUFFERED_BYTES), peers=peers)
            listener = _Listener(service, certificate, sock.getsockname()[1])
            task_status.started()
            while True:
                await udp.wait()
                for datagrams, route in udp.receive():
                    for connection_id, group in groupby(datagrams, packets.destination_id):
                        listener.deliver(connection_id, list(group), route)
    finally:
        udp.close()


class _Listener:
    """Sorts datagrams among connections, and deals with those that belong to none."""

    def __init__(self, service: Service, certificate: Certificate, port: int) -> None:
        self._service = service
        # With the port mixed in, servers that share a key cannot be asked for each other's tokens.
        self._secret = hmac.digest(certificate.key_pem, port.to_bytes(2, "big"), "sha256")
        self._accept = service.engine.acceptor(certificate, partial(packets.reset_token, self._secret))
        self._oldest_first: dict[Inbound, None] = {}

    def deliver(self, connection_id: bytes, datagrams: list[bytes], route: Route) -> None:
        connection = self._service.by_id.get(connection_id)
        if connection is None and packets.opens_connection(datagrams[0]):
            connection = self._admit(connection_id, len(datagrams[0]), route)
        if connection:
            connection.receive(datagrams, route)
        elif reset := packets.stateless_reset(self._secret, datagrams[0]):
            self._service.udp.send([reset], route)
        else:
            for datagram in datagrams:
                usable = len(datagram) <= self._service.engine.MAX_DATAGRAM_SIZE
                if usable and (answer := packets.answer_probe(datagram)):
                    self._service.udp.send([answer], route)

    def _admit(self, first_id: bytes, first_size: int, route: Route) -> Inbound | None:
        if len(self._oldest_first) >= MAX_CONNECTIONS:
            # Anyone can begin a handshake, so an unfinished one must not keep a real client out.
            unfinished = next((other for other in self._oldest_first if not other.established), None)
            if unfinished is None:
                self._service.peers.load.refused_connections += 1
                return None
            unfinished.end("it was evicted to make room for a new connection")
            del self._oldest_first[unfinished]
        try:
            quic = self._accept(first_id, min(first_size, self._service.engine.MAX_DATAGRAM_SIZE))
        except Exception:
            logger.warning("could not accept a connection from %s", route.peer[0], exc_info=True)
            return None
        connection = Inbound(self._service, quic, route, first_id)
        self._oldest_first[connection] = None
        self._service.nursery.start_soon(self._run_timers, connection)
        return connection

    async def _run_timers(self, connection: Inbound) -> None:
        try:
            await connection.run_timers()
        finally:
            self._oldest_first.pop(connection, None)
