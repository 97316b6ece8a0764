"""Default amounts of CBY for a new account and a volume's reserve. With no prices set, only a stake is needed."""

from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.chain.prices import BASE_CYCLES, GIBIBYTE, Basefees, epoch_fee

_DAY = 86_400
_USUAL_SIZE, _USUAL_BLOCKS = 15 * GIBIBYTE, 30 * _DAY
_SPARE_BALANCE = 90_000
_BILLION = 10**9


def _transaction_fees(count: int, basefee: int) -> int:
    return -(-count * BASE_CYCLES * basefee // _BILLION)


async def transfer_fee(ledger: LedgerClient) -> int:
    """Returns the most that one transfer can cost now, given that a client offers twice the basefee."""
    if not (await ledger.parameters()).min_basefee:
        return 0
    return 1 + _transaction_fees(2, (await ledger.get_open(Basefees, "/basefees")).per_cycle)


def running_costs(parameters: Parameters, days: int) -> int:
    """Estimates a relay's fees at the minimum basefee: its heartbeats, and as much again for reports and proofs."""
    heartbeats = days * _DAY * 1000 // max(1, parameters.relay_heartbeat_ms)
    return _transaction_fees(2 * heartbeats, parameters.min_basefee)


def _months_rent(size: int, parameters: Parameters) -> int:
    fee = epoch_fee(size, parameters)
    return max(fee, fee * _USUAL_BLOCKS // parameters.rent_epoch)


def welcome_balance(parameters: Parameters) -> int:
    """Enough for a server's stake and first year, or for an account's first volume and release key."""
    server = max(parameters.min_relay_stake, parameters.min_proxy_stake) + running_costs(parameters, 365)
    account = parameters.volume_creation_fee + parameters.dkg_bond + 4 * _months_rent(_USUAL_SIZE, parameters)
    return _SPARE_BALANCE + max(server, account)


async def usual_reserve(ledger: LedgerClient, effective_size: int = 0) -> int:
    """A month's rent for 10 GiB of files or for a larger volume, or a quarter of the balance if that is less."""
    month = _months_rent(max(_USUAL_SIZE, effective_size), await ledger.parameters())
    return min(month, (await ledger.me()).account.balance // 4) if month else 0
