"""The inputs of a rule: the tables, the genesis, and the block's height and time. A rule reads nothing else."""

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
    # In a batch, a later transaction could abort an earlier one's draw, so the sender could retry for a better one.
    raise InvalidError("an instruction that uses randomness must be sent on its own")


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
    """True while the entry is not in the log yet, and only this server is checking it."""
    round: Callable[[], tuple[int, G1Bytes]] = _no_round
    """Returns the entry's index, and the beacon's signature of it."""

    def refuses_from(self, version: int) -> bool:
        """Whether a validation check that was added in `version` applies to this entry.

        A refused entry leaves no trace, so a server applies it to new entries even before the version is activated.
        """
        return self.is_proposed or self.rules >= version

    def seed(self) -> Digest:
        """Returns randomness that no sender could know before its entry had an index in the log."""
        return keccak256(self.round()[1])
