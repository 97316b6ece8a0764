"""The Runner Registry (0x01)."""

from cbfs.database import Table
from cbfs.errors import InvalidError
from cbfs.ids import Address
from cbss_agent.chain.jobs import RegisterRunner, Runner
from ledger.actors import accounts
from ledger.context import Context

RUNNERS = Table[Runner]("runner", Runner)


def register(context: Context, sender: Address, request: RegisterRunner) -> None:
    old = RUNNERS.get(context.state, sender)
    bonded = old.stake if old else 0
    stake = max(bonded, request.stake)
    if stake < context.parameters.min_runner_stake:
        raise InvalidError(f"a runner must stake at least {context.parameters.min_runner_stake} CBY")
    accounts.debit(context, sender, stake - bonded)
    RUNNERS.put(context.state, sender, Runner(sender, stake))
