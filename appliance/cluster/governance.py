"""Sending an instruction as the governor."""

import trio

from appliance.cluster.embedded.genesis import has_operator_key, operator_wallet
from appliance.cluster.embedded.plan import Plan
from appliance.cluster.servers.member import submit_as
from appliance.processes.clients import run_with_client
from cbfs.chain.instructions import Instruction
from cbfs.home.layout import Home


def govern(home: Home, instruction: Instruction) -> None:
    """Signs with the embedded cluster's operator key, or else as the home's own account, which may be the governor."""
    if has_operator_key(plan := Plan(home)):
        trio.run(submit_as, home, operator_wallet(plan), instruction)
    else:
        run_with_client(home, lambda client: client.ledger.submit(instruction))
