"""Serves a ledger over TLS 1.3 with the certificate that its clients pin."""

import logging
import os
import socket
import ssl
from pathlib import Path

import trio
from hypercorn.config import Config
from hypercorn.trio import serve as serve_asgi

from cbfs.errors import ConflictError
from ledger import replication
from ledger.http.application import application
from ledger.node import LedgerNode

CERTIFICATE_FILE = replication.CERTIFICATE_FILE

_KEEP_ALIVE = 90
"""Longer than a client keeps a connection, so that the server never closes one that is about to be used."""


class _Config(Config):
    def create_ssl_context(self) -> ssl.SSLContext | None:
        context = super().create_ssl_context()
        if context:
            context.minimum_version = ssl.TLSVersion.TLSv1_3
        return context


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
    """Runs until cancelled, and takes the listener over."""
    config = _Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.certfile = config.keyfile = str(directory / CERTIFICATE_FILE)
    config.alpn_protocols = ["http/1.1"]
    config.keep_alive_timeout = _KEEP_ALIVE
    config.keep_alive_max_requests = 2**31
    config.include_server_header = config.include_date_header = False
    config.errorlog = logging.getLogger("hypercorn")
    config.errorlog.setLevel(logging.WARNING)
    await serve_asgi(application(node, directory), config, task_status=task_status)  # type: ignore[arg-type]
