"""All that a rule may read: the tables, the genesis, and the block's height and time."""

from dataclasses import dataclass

from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.database import Transaction


@dataclass(frozen=True, slots=True)
class Context:
    state: Transaction
    network: Network
    parameters: Parameters
    height: int
    time_ms: int
