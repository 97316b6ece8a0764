"""Reaching the cluster that a home is configured for, with the keys in its agent."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from appliance.home import Home, read_document, write_document
from cbfs.auth.delegation import Network
from cbfs.errors import UnavailableError
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.volume.client import Client
from cbss_agent.client import AgentClient


def save_connection(home: Home, network: Network, ledgers: Sequence[Endpoint]) -> None:
    servers = [{"host": each.host, "port": each.port, "fingerprint": str(each.fingerprint)} for each in ledgers]
    document = {"chain_id": network.chain_id, "network": network.name, "ledgers": servers}
    if read_document(home.connection_file) != document:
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
    """The agent must be running."""
    return Client.connect(lambda: ledgers_of(home), AgentClient(home.socket("agent")))
