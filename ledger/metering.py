"""Charges transactions for computation (Cycles) and data (Cells). With a `min_basefee` of zero, all are free."""

from dataclasses import replace

from cbfs.chain.instructions import OPCODES, Instruction, Transfer
from cbfs.chain.prices import BASE_CYCLES, Basefees
from cbfs.chain.secrets.committees import RotateCommittee
from cbfs.chain.secrets.records import DeleteSecret, OwnCommittee, SetSecret
from cbfs.chain.transaction import Gas
from cbfs.codec import U64, encode
from cbfs.database import Table
from cbfs.errors import CapacityError, NotNowError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts
from ledger.rules.secrets.versions import SECRETS

_CYCLES = {30: 5000, 31: 2000, 32: 3000, 33: 5000, 34: 2000, 35: 2000}  # entitlements and roles
_CYCLES |= {68: 200_000, 69: 80_000, 70: 60_000, 71: 60_000, 78: 250_000}  # secrets
_CYCLES |= {72: 150_000, 73: 80_000, 74: 1_200_000, 77: 200_000, 81: 100_000}  # proxies and their committees
_CYCLES |= {75: 800_000, 76: 600_000, 79: 250_000, 80: 180_000}  # slashing, receipts and liveness challenges
"""The cost of each opcode that does not cost `BASE_CYCLES`."""

_LEARNING_RATE = 96
_BLOCK_CAP_IN_TARGETS = 4
_BILLION = 10**9
_MAX_BASEFEE = 2**62

_BASEFEES = Table[Basefees]("basefees", Basefees)
_FRACTIONS = Table[int]("fee-fraction", U64)
"""The billionths of a CBY that are owed until they make a whole one, keyed by account and kind of fee."""


def cost(context: Context, sender: Address, instruction: Instruction) -> tuple[int, int]:
    cycles = _CYCLES.get(OPCODES[type(instruction)], BASE_CYCLES)
    match instruction:
        case Transfer():
            return cycles, 0
        case SetSecret(content=OwnCommittee()):
            cycles = 350_000
        case DeleteSecret():
            secret = SECRETS.get(context.state, sender + instruction.key_hash)
            cycles += 20_000 * (secret.latest_version if secret else 0)
        case RotateCommittee(rotation):
            cycles += 80_000 * len(rotation.committee.members) + rotation.committee.threshold
    return cycles, len(encode(instruction))


def adjusted(basefee: int, used: int, target: int, least: int) -> int:
    step = basefee * min(abs(used - target), target) // (target * _LEARNING_RATE)
    return min(_MAX_BASEFEE, max(least, basefee + step if used > target else basefee - step))


def basefees(context: Context) -> Basefees:
    """Returns the current block's basefees, adjusted for the empty blocks since the last stored one."""
    parameters, least = context.parameters, context.parameters.min_basefee
    fees = _BASEFEES.get(context.state, b"") or Basefees(context.height, least, least)
    while fees.height < context.height:
        per_cycle = adjusted(fees.per_cycle, fees.cycles_used, parameters.cycle_target, least)
        per_cell = adjusted(fees.per_cell, fees.cells_used, parameters.cell_target, least)
        after = Basefees(fees.height + 1, per_cycle, per_cell)
        fees = replace(after, height=context.height) if after == replace(fees, height=after.height) else after
    return fees


def _whole_tokens(context: Context, key: bytes, billionths: int) -> int:
    whole, fraction = divmod(billionths + (_FRACTIONS.get(context.state, key) or 0), _BILLION)
    _FRACTIONS.put(context.state, key, fraction)
    return whole


def charge(context: Context, payer: Address, cycles: int, cells: int, gas: Gas | None = None) -> None:
    """Basefees are burned, and tips go to the governor. A signed request has no limits, and pays the basefee."""
    parameters = context.parameters
    if not parameters.min_basefee:
        return
    fees = basefees(context)
    used = replace(fees, cycles_used=fees.cycles_used + cycles, cells_used=fees.cells_used + cells)
    if fees.cycles_used and (
        used.cycles_used > _BLOCK_CAP_IN_TARGETS * parameters.cycle_target
        or used.cells_used > _BLOCK_CAP_IN_TARGETS * parameters.cell_target
    ):
        raise NotNowError("this block is full; try again in a second")
    tip = 0
    if gas:
        if cycles > gas.cycles_limit or cells > gas.cells_limit:
            raise CapacityError(f"the transaction needs {cycles} cycles and {cells} cells, which is past its limits")
        if fees.per_cycle > gas.max_fee_per_cycle or fees.per_cell > gas.max_fee_per_cell:
            raise CapacityError("the basefee is above the most that the transaction offers")
        tip += cycles * min(gas.max_priority_fee_per_cycle, gas.max_fee_per_cycle - fees.per_cycle)
        tip += cells * min(gas.max_priority_fee_per_cell, gas.max_fee_per_cell - fees.per_cell)
    billionths = cycles * fees.per_cycle + cells * fees.per_cell
    accounts.burn(context, payer, _whole_tokens(context, payer + b"\0", billionths))
    if tip and context.governor:
        accounts.transfer(context, payer, Transfer(context.governor, _whole_tokens(context, payer + b"\1", tip)))
    _BASEFEES.put(context.state, b"", used)
