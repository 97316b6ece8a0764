"""A ledger's initial network, parameters and balances. They are stored as JSON, so that parameters can be added."""

import dataclasses
import json
from pathlib import Path

from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.durable import replace_file
from cbfs.errors import DecodeError, NewerVersionError
from cbfs.ids import Address
from cbfs.immutable import immutable

_VERSION = 1


@immutable
class Genesis:
    network: Network
    parameters: Parameters
    balances: dict[Address, int]

    @property
    def governor(self) -> Address | None:
        """The account with the largest genesis balance, which has the powers of the chain's governance."""
        return max(self.balances, key=lambda address: (self.balances[address], address), default=None)

    def save(self, path: Path) -> None:
        document = {
            "version": _VERSION,
            "chain_id": self.network.chain_id,
            "network": self.network.name,
            "parameters": dataclasses.asdict(self.parameters),
            "balances": {str(address): balance for address, balance in self.balances.items()},
        }
        replace_file(path, json.dumps(document, indent=2).encode() + b"\n")

    @classmethod
    def parse(cls, text: bytes) -> "Genesis":
        try:
            document = json.loads(text)
            if document["version"] > _VERSION:
                raise NewerVersionError("the genesis file was written by a newer release; upgrade cbfs")
            if document["version"] != _VERSION:
                raise ValueError(f"it has version {document['version']}")
            return cls(
                Network(document["chain_id"], document["network"]),
                Parameters.from_mapping(document["parameters"]),
                {Address.parse(address): balance for address, balance in document["balances"].items()},
            )
        except (ValueError, KeyError, TypeError) as error:
            raise DecodeError(f"the genesis file is unreadable: {error}") from None
