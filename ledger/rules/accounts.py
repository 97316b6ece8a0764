"""Balances and transaction nonces. Whoever has an account is a member of the cluster."""

from dataclasses import replace

from cbfs.chain.instructions import Transfer
from cbfs.chain.records import Account
from cbfs.codec import U128
from cbfs.database import Table
from cbfs.errors import AuthError, CapacityError, ConflictError
from cbfs.ids import Address
from ledger.context import Context

ACCOUNTS = Table[Account]("account", Account)
BURNED = Table[int]("burned", U128)


class NoAccountError(AuthError):
    """The account is not in this server's state. A server that is further along the log may have it."""


def member(context: Context, address: Address) -> Account:
    if (account := ACCOUNTS.get(context.state, address)) is None:
        raise NoAccountError(f"{address} has no account on this ledger; a member must send it tokens first")
    return account


def _wrong_nonce(account: Account, nonce: int) -> ConflictError:
    return ConflictError(f"the transaction's nonce is {nonce}, and the account's next is {account.nonce}")


def check_unused(context: Context, sender: Address, nonce: int) -> None:
    if nonce < (account := member(context, sender)).nonce:
        raise _wrong_nonce(account, nonce)


def use_nonce(context: Context, sender: Address, nonce: int) -> None:
    account = member(context, sender)
    if nonce != account.nonce:
        raise _wrong_nonce(account, nonce)
    ACCOUNTS.put(context.state, sender, replace(account, nonce=nonce + 1))


def credit(context: Context, address: Address, amount: int) -> None:
    account = ACCOUNTS.get(context.state, address) or Account()
    ACCOUNTS.put(context.state, address, replace(account, balance=account.balance + amount))


def debit(context: Context, address: Address, amount: int) -> None:
    if (held := member(context, address).balance) < amount:
        raise CapacityError(f"this needs {amount} CBY and the account has {held}")
    credit(context, address, -amount)


def burn(context: Context, address: Address, amount: int) -> None:
    debit(context, address, amount)
    destroy(context, amount)


def destroy(context: Context, amount: int) -> None:
    """Burns tokens that have been taken from a stake, a bond or a reserve."""
    BURNED.put(context.state, b"total", (BURNED.get(context.state, b"total") or 0) + amount)


def balance(context: Context, address: Address) -> int:
    return (ACCOUNTS.get(context.state, address) or Account()).balance


def require_governor(context: Context, sender: Address) -> None:
    if sender != context.governor:
        raise AuthError(f"only the ledger's governor, {context.governor}, may do that")


def transfer(context: Context, sender: Address, instruction: Transfer) -> None:
    debit(context, sender, instruction.amount)
    credit(context, instruction.to, instruction.amount)
