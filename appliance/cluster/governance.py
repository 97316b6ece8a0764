"""Sending an instruction as the governor."""

import trio

from appliance.cluster.embedded.genesis import has_operator_key, operator_wallet
from appliance.cluster.embedded.plan import Plan
from appliance.cluster.servers.member import ledger_as
from cbfs.chain.instructions import Instruction
from cbfs.home.connection import connect
from cbfs.home.layout import Home


def govern(home: Home, instruction: Instruction) -> None:
    """With the embedded cluster's operator key, or else as the home's own account, which may be the governor's."""

    async def submit() -> None:
        if has_operator_key(Plan(home)):
            async with ledger_as(home, operator_wallet(Plan(home))) as ledger:
                await ledger.submit(instruction)
        else:
            async with connect(home) as client:
                await client.ledger.submit(instruction)

    trio.run(submit)
