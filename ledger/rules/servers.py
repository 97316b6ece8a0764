"""Where the ledger's servers are, so that a client which knows one learns of the others."""

from cbfs.codec import U64
from cbfs.database import Table, Transaction
from cbfs.transport.endpoint import Endpoint
from ledger.context import Context

ANNOUNCEMENT_INTERVAL = 3600
_FORGOTTEN_AFTER = 24 * ANNOUNCEMENT_INTERVAL
_ENDPOINTS = Table[Endpoint]("server", Endpoint)
_ANNOUNCED_AT = Table[int]("server-announced", U64)


def announce(context: Context, endpoint: Endpoint) -> None:
    for key, height in list(_ANNOUNCED_AT.scan(context.state)):
        if height + _FORGOTTEN_AFTER < context.height:
            _ANNOUNCED_AT.delete(context.state, key)
            _ENDPOINTS.delete(context.state, key)
    _ENDPOINTS.put(context.state, endpoint.address.encode(), endpoint)
    _ANNOUNCED_AT.put(context.state, endpoint.address.encode(), context.height)


def forget_all(state: Transaction) -> None:
    _ENDPOINTS.clear(state, b"")
    _ANNOUNCED_AT.clear(state, b"")


def listing(context: Context) -> tuple[Endpoint, ...]:
    return tuple(endpoint for _, endpoint in _ENDPOINTS.scan(context.state))
