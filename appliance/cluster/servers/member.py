"""What relays, proxies and runners have in common: a directory, a wallet, and a connection to the cluster."""

import os
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from pathlib import Path

import trio

from appliance.cluster.invitations import Invitation, redeem
from appliance.cluster.settings.configuration import Configuration
from appliance.processes.startup import ensure_up
from cbfs import locks
from cbfs.auth.credentials import Identity
from cbfs.chain.allowances import running_costs
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Instruction, Transfer
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory
from cbfs.errors import ConflictError, InvalidError
from cbfs.home.connection import connect, ledgers_of, network_of, save_connection
from cbfs.home.layout import Home
from cbfs.text import printable
from cbfs.transport.endpoint import Endpoint
from cbfs.transport.limits import PeerLimits


@contextmanager
def locking_directory(directory: Path) -> Iterator[None]:
    make_directory(directory)
    if (descriptor := locks.acquire(directory / "lock", timeout=1)) is None:
        raise ConflictError(f"a server is running in {printable(directory)}; stop it first")
    try:
        yield
    finally:
        os.close(descriptor)


def limits_of(configuration: Configuration) -> PeerLimits:
    return PeerLimits(configuration.peer_connections, configuration.peer_requests, configuration.peer_bytes)


def ledger_as(home: Home, wallet: Wallet) -> AbstractAsyncContextManager[LedgerClient]:
    return LedgerClient.open(lambda: ledgers_of(home), Identity(wallet, SigningKey.random(), network_of(home)))


async def submit_as(home: Home, wallet: Wallet, instruction: Instruction) -> None:
    async with ledger_as(home, wallet) as ledger:
        await ledger.submit(instruction)


class Member:
    """A server that was given an invitation keeps its own connection file. Any other uses this user's home."""

    def __init__(self, directory: Path, wallet: Wallet, invitation: str | None = None) -> None:
        self.directory = directory
        self.wallet = wallet
        self.home = Home(directory)
        if invitation:
            self._join(Invitation.parse(invitation))
        self.uses_users_home = not self.home.connection_file.exists()
        if self.uses_users_home:
            self.home = Home()
            if not self.home.connection_file.exists():
                raise InvalidError("it belongs to no cluster yet; give --join the string that `cbfs invite` prints")
            ensure_up(self.home)
        self.network = network_of(self.home)

    def _join(self, invitation: Invitation) -> None:
        if not (self.home.connection_file.exists() and network_of(self.home) == invitation.network):
            trio.run(redeem, invitation, self.wallet.address)
            save_connection(self.home, invitation.network, invitation.ledgers, is_outside=True)
        elif unknown := [each for each in invitation.ledgers if each not in self.ledgers()]:
            save_connection(self.home, invitation.network, [*self.ledgers(), *unknown], is_outside=True)

    def ledgers(self) -> list[Endpoint]:
        return ledgers_of(self.home)

    def open_ledger(self) -> AbstractAsyncContextManager[LedgerClient]:
        return ledger_as(self.home, self.wallet)

    async def top_up_to(self, balance: int) -> None:
        """The user's account pays for a server that uses the user's home. Any other has what its invitation gave."""
        if self.uses_users_home and balance > 0:
            async with connect(self.home) as client:
                account = await client.ledger.account(self.wallet.address)
                allowance = running_costs(await client.ledger.parameters(), days=365)
                if (lacking := balance + allowance - (account.balance if account else 0)) > 0:
                    await client.ledger.submit(Transfer(self.wallet.address, lacking))
