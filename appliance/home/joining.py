"""Making a home a member of a cluster that runs elsewhere."""

import trio

from appliance.cluster.invitations import Account, Invitation, ServerPassword, Voucher, check_unused, redeem
from appliance.processes import startup
from appliance.processes.clients import run_with_client
from appliance.processes.startup import Say
from cbfs.chain.allowances import usual_reserve
from cbfs.chain.client import LedgerClient
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.home.connection import ledgers_of, network_of, save_connection
from cbfs.home.layout import DEFAULT_VOLUME, Home, read_document, write_document
from cbfs.text import printable
from cbfs.volume.client import Client
from cbss_agent.keystore import Keystore
from cbss_agent.sealing import unlock
from cbss_agent.sealing.files import SealingKey


def _keystore(home: Home, say: Say) -> Keystore:
    return Keystore(home.path, SealingKey.parse(startup.unlock_for_agent(home, say)["sealing_key"]))


def export_account(home: Home, say: Say) -> Invitation:
    """The keys are unlocked again, because a running key agent must not be enough to export the wallet."""
    if read_document(home.setup_file) is None:
        raise NotFoundError(f"there is no account in {printable(home.path)}; `cbfs login` makes one")
    return Invitation(network_of(home), tuple(ledgers_of(home)), Account(_keystore(home, say).wallet()))


def join(home: Home, invitation: Invitation, say: Say) -> None:
    """A home that has a wallet keeps it, and moves to the invitation's cluster."""
    gift = invitation.gift
    if isinstance(gift, ServerPassword):
        raise InvalidError("that string is for `cbfs ledger serve --join`")
    if home.has_embedded_cluster and home.connection_file.exists():
        raise ConflictError(f"{printable(home.path)} has a cluster of its own; set CBFS_HOME to another directory")

    async def reach() -> None:
        async with LedgerClient.open(lambda: invitation.ledgers, None) as ledger:
            await ledger.info()

    trio.run(reach)
    # A wallet made for an invitation that then fails would stand in the way of importing an account.
    if isinstance(gift, Voucher) and not unlock.is_initialised(home.path):
        trio.run(check_unused, invitation)
    keystore, is_new = _keystore(home, say), read_document(home.setup_file) is None
    with startup.command_lock(home):
        if not keystore.exists():
            keystore.create(gift.wallet if isinstance(gift, Account) else Wallet.random())
        wallet = keystore.wallet()
        if not isinstance(gift, Account):
            trio.run(redeem, invitation, wallet.address)
        elif gift.wallet != wallet:
            raise ConflictError(f"{printable(home.path)} has another wallet; set CBFS_HOME to another directory")
        if keystore.delegated_key() is None:
            keystore.save_delegated_key(SigningKey.random())
        startup.stop(home, "agent")
        save_connection(home, invitation.network, invitation.ledgers, is_outside=True)
        write_document(home.setup_file, {"account": str(wallet.address)})
    startup.ensure_up(home, say)
    if is_new:
        run_with_client(home, lambda client: _create_default_volume(client, say))


async def _create_default_volume(client: Client, say: Say) -> None:
    if await client.volumes():
        return
    try:
        await client.create(DEFAULT_VOLUME, reserve=await usual_reserve(client.ledger))
    except CapacityError as error:
        say(f"Joined, but with no volume yet: {error}. Then run `cbfs volume create {DEFAULT_VOLUME}`.")
