"""The state machine. It reads no clock and no randomness, so one log always gives one state."""

from dataclasses import replace
from functools import cache, partial

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.prices import BASE_CYCLES
from cbfs.chain.records import Account
from cbfs.chain.transaction import Transaction
from cbfs.codec import Format
from cbfs.database import Transaction as State
from cbfs.ids import Digest
from ledger import activation, beacon, metering, timers
from ledger.context import Context
from ledger.dispatch import RULES, TIMER_HANDLERS
from ledger.genesis import Genesis
from ledger.log.entries import Activation, Announcement, Entry, Payload, TransactionBatch, WalletTransaction
from ledger.position import Position, has_position, position, save_position
from ledger.routes import find_route
from ledger.rules import accounts, delegations, servers


def initialise(state: State, genesis: Genesis) -> None:
    activation.check_known(position(state).rules)
    if not has_position(state):
        save_position(state, Position(0, 0))
        for address, balance in genesis.balances.items():
            accounts.ACCOUNTS.put(state, address, Account(balance))


def authenticate(context: Context, payload: Payload) -> None:
    """Rejects replays, and payloads that no member signed, before they queue. `apply` checks them again."""
    if isinstance(payload, SignedRequest):
        delegations.check_unused(context, delegations.authenticate(context, payload), payload)
    elif isinstance(payload, WalletTransaction | TransactionBatch):
        # A batch stops at its first failure, so only its first transaction needs to be checked here.
        for encoded in payload.encoded[:1] if isinstance(payload, TransactionBatch) else [payload.encoded]:
            transaction = Transaction.decode(encoded)
            transaction.verify(context.network.chain_id)
            accounts.check_unused(context, transaction.sender, transaction.nonce)


def apply(state: State, genesis: Genesis, entry: Entry, *, is_proposed: bool = False) -> bytes:
    """Returns the answer for the sender. If it raises, the caller must discard `state`."""
    last, payload = position(state), entry.payload
    index = last.index + 1
    save_position(state, Position(index, entry.height, last.rules))
    context = replace(context_of(state, genesis, entry.height, entry.time_ms), is_proposed=is_proposed)
    if isinstance(payload, TransactionBatch):
        digests = tuple(_apply_transaction(context, encoded) for encoded in payload.encoded)
        return Format[tuple[Digest, ...]](tuple[Digest, ...]).dump(digests)
    checked_round = partial(beacon.checked_round, state, genesis.network.chain_id, index, entry.beacon)
    context = replace(context, round=cache(checked_round))
    if isinstance(payload, WalletTransaction):
        return Format[Digest](Digest).dump(_apply_transaction(context, payload.encoded))
    if isinstance(payload, SignedRequest):
        answer = find_route(payload.summary.method, payload.summary.path).run(context, payload.summary.path, payload)
        metering.charge(context, payload.signature.cert.terms.wallet_address, BASE_CYCLES, len(payload.body))
        return answer
    if isinstance(payload, Announcement):
        servers.announce(context, payload.endpoint)
    elif isinstance(payload, Activation):
        activation.activate(context, payload.version)
    elif entry.beacon:
        timers.fire(context, TIMER_HANDLERS)
    return b""


def context_of(state: State, genesis: Genesis, height: int, time_ms: int) -> Context:
    return Context(state, genesis.network, genesis.parameters, height, time_ms, genesis.governor, position(state).rules)


def _apply_transaction(context: Context, encoded: bytes) -> Digest:
    transaction = Transaction.decode(encoded)
    transaction.verify(context.network.chain_id)
    accounts.use_nonce(context, transaction.sender, transaction.nonce)
    cycles, cells = metering.cost(context, transaction.sender, transaction.instruction)
    RULES[type(transaction.instruction)](context, transaction.sender, transaction.instruction)
    metering.charge(context, transaction.sender, cycles, cells + len(transaction.metadata), transaction.gas)
    return transaction.signing_hash()
