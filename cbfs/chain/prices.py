"""What storage and transactions cost. A basefee is in billionths of a CBY."""

from cbfs.chain.parameters import Parameters
from cbfs.chain.records import StorageCommitment
from cbfs.codec import U64
from cbfs.immutable import immutable

BASE_CYCLES = 21_000
GIBIBYTE = 2**30


@immutable
class Basefees:
    """Of the block at `height`, with what that block has used so far."""

    height: U64
    per_cycle: U64
    per_cell: U64
    cycles_used: U64 = 0
    cells_used: U64 = 0


def epoch_fee(effective_size: int, parameters: Parameters) -> int:
    return -(-effective_size * parameters.storage_fee_per_gib_epoch // GIBIBYTE)


def blocks_of_reserve(volume: StorageCommitment, parameters: Parameters) -> int | None:
    """How long the reserve lasts at the volume's present size. None if it pays nothing."""
    fee = epoch_fee(volume.effective_size_bytes, parameters)
    return volume.balance_reserved // fee * parameters.rent_epoch if fee else None
