"""Calls to a home's two daemons, "agent" and "cluster"."""

from cbfs import locks
from cbfs.home.layout import Home
from cbfs.local.messages import SILENCE, Message, call

PEERS = {"agent": "the key agent", "cluster": "the embedded cluster"}


def ask(home: Home, daemon: str, operation: str, timeout: float = SILENCE, /, **arguments: object) -> Message:
    return call(home.socket(daemon), PEERS[daemon], operation, timeout, **arguments)


def is_running(home: Home, daemon: str) -> bool:
    return not locks.is_free(home.lock(daemon))
