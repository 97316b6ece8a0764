"""Who sent the request that a handler is answering."""

from contextvars import ContextVar

from cbfs.transport.limits import Source

CALLER: ContextVar[Source | None] = ContextVar("caller", default=None)
"""Set in each request's own task. The handshake has shown that the address is not forged."""
