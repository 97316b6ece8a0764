"""The state machine. It reads no clock and no randomness, so one log always gives one state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, TopUpVolume, Transfer
from cbfs.chain.records import Account
from cbfs.chain.transaction import Transaction
from cbfs.codec import U64, Format
from cbfs.database import Table
from cbfs.database import Transaction as State
from cbfs.ids import Address, Digest
from ledger.actors import accounts, relay_registry, volumes
from ledger.context import Context
from ledger.genesis import Genesis
from ledger.log.entries import Entry, WalletTransaction
from ledger.routes import find_route


@dataclass(frozen=True, slots=True)
class Position:
    """The last entry applied."""

    index: U64
    height: U64


POSITION = Table[Position]("position", Position)

_RULES: dict[type, Callable[[Context, Address, Any], None]] = {
    Transfer: accounts.transfer,
    TopUpVolume: volumes.top_up,
    RegisterRelay: relay_registry.register,
    RelayHeartbeat: relay_registry.heartbeat,
}


def position(state: State) -> Position:
    return POSITION.get(state, b"") or Position(0, 0)


def initialise(state: State, genesis: Genesis) -> None:
    if POSITION.get(state, b"") is None:
        POSITION.put(state, b"", Position(0, 0))
        for address, balance in genesis.balances.items():
            accounts.ACCOUNTS.put(state, address, Account(balance))


def apply(state: State, genesis: Genesis, entry: Entry) -> bytes:
    """Returns the answer for the sender. If it raises, the caller must discard `state`."""
    POSITION.put(state, b"", Position(position(state).index + 1, entry.height))
    context = Context(state, genesis.network, genesis.parameters, entry.height, entry.time_ms)
    if isinstance(entry.payload, WalletTransaction):
        return Format[Digest](Digest).dump(_apply_transaction(context, Transaction.decode(entry.payload.encoded)))
    if isinstance(entry.payload, SignedRequest):
        summary = entry.payload.summary
        return find_route(summary.method, summary.path).run(context, summary.path, entry.payload)
    return b""


def _apply_transaction(context: Context, transaction: Transaction) -> Digest:
    transaction.verify(context.network.chain_id)
    accounts.use_nonce(context, transaction.sender, transaction.nonce)
    _RULES[type(transaction.instruction)](context, transaction.sender, transaction.instruction)
    return transaction.signing_hash()
