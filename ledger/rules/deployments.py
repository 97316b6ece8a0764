"""Users' actors: who owns each, which secrets it may ask for, and who pays for that."""

from dataclasses import replace

from cbfs.chain.jobs.actors import Actor, DeployActor, actor_address
from cbfs.database import Table
from cbfs.errors import AuthError, CapacityError, InvalidError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts

ACTORS = Table[Actor]("actor", Actor)
MAX_DECLARED = 256


def deploy(context: Context, sender: Address, request: DeployActor) -> None:
    address = actor_address(sender, request.salt)
    old = ACTORS.get(context.state, address)
    if len(request.secrets) > MAX_DECLARED:
        raise InvalidError(f"a manifest declares at most {MAX_DECLARED} secrets")
    if old and not set(request.secrets) <= set(old.secrets):
        raise InvalidError("an actor's manifest may lose keys and never gain them; deploy a new actor")
    ACTORS.put(context.state, address, Actor(address, sender, request.secrets, old.debt if old else 0))


def owned(context: Context, owner: Address, address: Address) -> Actor:
    actor = ACTORS.get(context.state, address)
    if actor is None or actor.owner != owner:
        raise AuthError(f"{address} is not an actor of this account")
    return actor


def can_pay_fee(context: Context, actor: Actor) -> bool:
    fee = context.parameters.release_fee_per_receipt
    funds = accounts.balance(context, actor.address) + accounts.balance(context, actor.owner)
    return actor.debt + fee - funds <= fee * context.parameters.max_release_overdraft_fees


def pay_fee(context: Context, actor: Actor, payee: Address) -> None:
    """Pays from the actor's balance, then its owner's. A shortfall is a debt, paid to the next proxy to serve it."""
    if not can_pay_fee(context, actor):
        raise CapacityError("the actor has used up its overdraft")
    owed = actor.debt + context.parameters.release_fee_per_receipt
    for payer in (actor.address, actor.owner):
        if paid := min(owed, accounts.balance(context, payer)):
            accounts.debit(context, payer, paid)
            accounts.credit(context, payee, paid)
            owed -= paid
    ACTORS.put(context.state, actor.address, replace(actor, debt=owed))
