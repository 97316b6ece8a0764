"""Reaching the cluster that a home is configured for, with the keys in its key agent."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any

import trio

from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.errors import CbfsError, UnavailableError
from cbfs.home.agent_client import AgentClient
from cbfs.home.layout import Home, read_document, write_document
from cbfs.retry import Backoff
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.volume.client import Client, open_client

_FIRST_LOOK, LOOK_INTERVAL = 2.0, 15.0


def save_connection(home: Home, network: Network, ledgers: Sequence[Endpoint], *, is_outside: bool = False) -> None:
    """Once a home is marked as using an outside cluster, the mark stays."""
    servers = [{"host": each.host, "port": each.port, "fingerprint": str(each.fingerprint)} for each in ledgers]
    old = read_document(home.connection_file) or {}
    document = old | {"chain_id": network.chain_id, "network": network.name, "ledgers": servers}
    if old != (document := document | ({"outside": True} if is_outside else {})):
        write_document(home.connection_file, document)


def _document(home: Home) -> dict[str, Any]:
    document = read_document(home.connection_file)
    if document is None:
        raise UnavailableError("no cluster is configured; `cbfs up` makes one")
    return document


def network_of(home: Home) -> Network:
    document = _document(home)
    return Network(document["chain_id"], document["network"])


def ledgers_of(home: Home) -> list[Endpoint]:
    servers = _document(home)["ledgers"]
    return [Endpoint(each["host"], each["port"], Fingerprint.parse(each["fingerprint"])) for each in servers]


def connect(home: Home) -> AbstractAsyncContextManager[Client]:
    """The key agent must be running."""
    return open_client(lambda: ledgers_of(home), AgentClient(home.socket("agent")))


async def answers(endpoint: Endpoint) -> bool:
    try:
        async with LedgerClient.open(lambda: [endpoint], None) as ledger:
            await ledger.info()
    except CbfsError:
        return False
    return True


async def all_ledgers(home: Home) -> tuple[Endpoint, ...]:
    """The saved servers, and any others that they know of."""
    known = ledgers_of(home)
    with suppress(CbfsError):
        async with LedgerClient.open(lambda: known, None) as ledger:
            known = [*known, *await ledger.servers()]
    return tuple(dict.fromkeys(known))


async def keep_ledgers_current(home: Home, ledger: LedgerClient) -> None:
    """Saves the ledger's current servers, so that the home can fail over when the ones it knew are gone."""
    for delay in Backoff(_FIRST_LOOK, LOOK_INTERVAL).delays():
        await trio.sleep(delay)
        with suppress(CbfsError, OSError):
            if servers := await ledger.servers():
                # The first is the configured address, which may be a name that no server announces.
                first = (known := ledgers_of(home))[0]
                is_gone = first not in servers and not await answers(first)
                if ledgers_of(home) == known:
                    save_connection(home, network_of(home), list(dict.fromkeys([first] * (not is_gone) + [*servers])))
