"""All that a rule may read: the tables, the genesis, and the block's height and time."""

from collections.abc import Callable

from cbfs.auth.delegation import Network
from cbfs.chain.parameters import Parameters
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.database import Transaction
from cbfs.errors import InvalidError
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable
from ledger import rule_versions


def _no_round() -> tuple[int, G1Bytes]:
    # In a batch, a later transaction could undo an earlier one's draw, and so try again until it liked it.
    raise InvalidError("an instruction that draws lots must be sent on its own")


@immutable
class Context:
    state: Transaction
    network: Network
    parameters: Parameters
    height: int
    time_ms: int
    governor: Address | None = None
    rules: int = rule_versions.NEWEST
    is_proposed: bool = False
    """The entry is not in the log yet, so this server alone is judging it."""
    round: Callable[[], tuple[int, G1Bytes]] = _no_round
    """The entry's index, and the beacon's signature of it."""

    def refuses_from(self, version: int) -> bool:
        """Whether a refusal that came with `version` applies.

        A refused entry leaves no trace, so a server applies it to new entries even before the version is activated.
        """
        return self.is_proposed or self.rules >= version

    def seed(self) -> Digest:
        """Randomness that no sender could know before its entry had a place in the log."""
        return keccak256(self.round()[1])
