"""What one source address may take from a server."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class PeerLimits:
    connections: int = 64
    requests: int = 32
    bytes: int = 48 << 20


@dataclass(slots=True)
class ServerLoad:
    """The server keeps these up to date, for whoever reports them. The last three only ever grow."""

    connections: int = 0
    peers: int = 0
    refused_connections: int = 0
    evicted_connections: int = 0
    refused_requests: int = 0
