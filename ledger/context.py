"""All that a rule may read: the tables, the genesis, and the block's height and time."""

from collections.abc import Callable
from dataclasses import dataclass

from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.database import Transaction
from cbfs.errors import InvalidError
from cbfs.ids import Address, Digest


def _no_seed() -> Digest:
    # In a batch, a later transaction could undo an earlier one's draw, and so try again until it liked it.
    raise InvalidError("an instruction that draws lots must be sent on its own")


@dataclass(frozen=True, slots=True)
class Context:
    state: Transaction
    network: Network
    parameters: Parameters
    height: int
    time_ms: int
    governor: Address | None = None
    seed: Callable[[], Digest] = _no_seed
    """Randomness that no sender could know before its entry had a place in the log."""
