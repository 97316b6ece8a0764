"""Serves a ledger over TLS 1.3 with the certificate that its clients pin."""

import logging
import os
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.events import RawData
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from cbfs.errors import ConflictError
from ledger import replication
from ledger.http.admission import Connections
from ledger.http.application import application
from ledger.node import LedgerNode

CERTIFICATE_FILE = replication.CERTIFICATE_FILE

_HANDSHAKE_TIMEOUT = 30
_KEEP_ALIVE = 90
"""Longer than a client keeps a connection, so that the server never closes one that is about to be used."""

_HTTP_1_ONLY = b"HTTP/1.1 505 HTTP Version Not Supported\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class _NotHttp1(Exception):
    """The client has asked for another protocol."""


async def _refuse_other_protocols(event: Any) -> None:
    if event.http_version == b"2.0" or any(name == b"upgrade" for name, _ in event.headers):
        raise _NotHttp1


class _Connection(TCPServer):
    """Serves HTTP/1.1 only. The limits assume one request at a time on a connection, and HTTP/2 would carry many."""

    async def _read_data(self) -> None:
        # Hypercorn has no setting for this: it switches on HTTP/2's preface or on an upgrade, whatever ALPN chose.
        self.protocol.protocol._check_protocol = _refuse_other_protocols  # type: ignore[union-attr, method-assign]
        try:
            await super()._read_data()
        except _NotHttp1:
            await self.protocol_send(RawData(_HTTP_1_ONLY))
        # Hypercorn would keep a connection that its client has closed for the rest of the keep-alive time.
        await self.context.terminated.set()


def listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise ConflictError(f"the ledger cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


async def serve(
    node: LedgerNode,
    listener: socket.socket,
    directory: Path,
    *,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Runs until cancelled, and takes the listener over. Hypercorn's own loop would accept without limit."""
    config = Config()
    config.ssl_handshake_timeout = _HANDSHAKE_TIMEOUT
    config.certfile = config.keyfile = str(directory / CERTIFICATE_FILE)
    config.alpn_protocols = ["http/1.1"]
    config.keep_alive_timeout = _KEEP_ALIVE
    config.keep_alive_max_requests = 2**31
    config.include_server_header = config.include_date_header = False
    config.errorlog = logging.getLogger("hypercorn")
    config.errorlog.setLevel(logging.WARNING)
    tls = cast(ssl.SSLContext, config.create_ssl_context())
    tls.minimum_version = ssl.TLSVersion.TLSv1_3
    app = ASGIWrapper(application(node, directory))  # type: ignore[arg-type]
    connections = Connections()

    async def serve_connection(stream: trio.SocketStream) -> None:
        # `getpeername` fails if the peer has already disconnected.
        with suppress(OSError), connections.admit(stream.socket.getpeername()[0]) as is_admitted:
            if is_admitted:
                secured = trio.SSLStream(stream, tls, server_side=True, https_compatible=True)
                await _Connection(app, config, WorkerContext(None), {}, secured).run()

    with trio.socket.from_stdlib_socket(socket.socket(fileno=listener.detach())) as accepting:
        task_status.started()
        await trio.serve_listeners(serve_connection, [trio.SocketListener(accepting)])
