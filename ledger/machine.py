"""The state machine. It reads no clock and no randomness, so one log always gives one state."""

from dataclasses import dataclass, replace
from functools import cache, partial

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import Account
from cbfs.chain.transaction import Transaction
from cbfs.codec import U64, Format
from cbfs.database import Table
from cbfs.database import Transaction as State
from cbfs.ids import Digest
from ledger import beacon
from ledger.actors import accounts
from ledger.context import Context
from ledger.genesis import Genesis
from ledger.log.entries import Entry, TransactionBatch, WalletTransaction
from ledger.routes import find_route
from ledger.rules import RULES


@dataclass(frozen=True, slots=True)
class Position:
    """The last entry applied."""

    index: U64
    height: U64


POSITION = Table[Position]("position", Position)


def position(state: State) -> Position:
    return POSITION.get(state, b"") or Position(0, 0)


def initialise(state: State, genesis: Genesis) -> None:
    if POSITION.get(state, b"") is None:
        POSITION.put(state, b"", Position(0, 0))
        for address, balance in genesis.balances.items():
            accounts.ACCOUNTS.put(state, address, Account(balance))


def apply(state: State, genesis: Genesis, entry: Entry) -> bytes:
    """Returns the answer for the sender. If it raises, the caller must discard `state`."""
    index, payload = position(state).index + 1, entry.payload
    POSITION.put(state, b"", Position(index, entry.height))
    context = context_of(state, genesis, entry.height, entry.time_ms)
    if isinstance(payload, TransactionBatch):
        digests = tuple(_apply_transaction(context, encoded) for encoded in payload.encoded)
        return Format[tuple[Digest, ...]](tuple[Digest, ...]).dump(digests)
    context = replace(context, seed=cache(partial(beacon.seed, state, genesis.network.chain_id, index, entry.beacon)))
    if isinstance(payload, WalletTransaction):
        return Format[Digest](Digest).dump(_apply_transaction(context, payload.encoded))
    if isinstance(payload, SignedRequest):
        return find_route(payload.summary.method, payload.summary.path).run(context, payload.summary.path, payload)
    return b""


def context_of(state: State, genesis: Genesis, height: int, time_ms: int) -> Context:
    return Context(state, genesis.network, genesis.parameters, height, time_ms, genesis.governor)


def _apply_transaction(context: Context, encoded: bytes) -> Digest:
    transaction = Transaction.decode(encoded)
    transaction.verify(context.network.chain_id)
    accounts.use_nonce(context, transaction.sender, transaction.nonce)
    RULES[type(transaction.instruction)](context, transaction.sender, transaction.instruction)
    return transaction.signing_hash()
