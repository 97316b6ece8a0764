"""Sending an instruction as some wallet other than the user's: the governor's, or a daemon's."""

import trio

from appliance.cluster.founding import operator_wallet
from appliance.cluster.plan import Plan
from appliance.connection import ledgers_of, network_of
from appliance.home import Home
from cbfs.auth.credentials import Identity
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Instruction
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet


async def submit_as(home: Home, wallet: Wallet, instruction: Instruction) -> None:
    identity = Identity(wallet, SigningKey.random(), network_of(home))
    async with LedgerClient.open(lambda: ledgers_of(home), identity) as ledger:
        await ledger.submit(instruction)


def govern(home: Home, instruction: Instruction) -> None:
    trio.run(submit_as, home, operator_wallet(Plan(home)), instruction)
