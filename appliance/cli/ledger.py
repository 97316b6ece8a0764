"""`ledger`, `invite` and `pay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, suggestions
from appliance.cli.output import print_listing, say
from appliance.cli.server_options import daemon_options
from appliance.cli.session import ready_home, with_client
from appliance.cluster.settings.configuration import load
from cbfs.errors import CbfsError, InvalidError, NotFoundError, UnavailableError
from cbfs.home.layout import Home
from cbfs.text import printable

if TYPE_CHECKING:
    from appliance.cluster.invitations import Invitation

_balance = click.option(
    "--balance",
    type=click.IntRange(1, 2**63),
    help="The CBY that the newcomer gets. By default 100,000, or more if stakes and prices call for it.",
)


def print_invitation(invitation: "Invitation") -> None:
    if invitation.is_local:
        say("Warning: the ledger listens on loopback, so this works only here; see `cbfs up --listen`.")
    click.echo(invitation.text())


def _locate(flags: dict[str, Any]) -> tuple[Path, Path, Home]:
    """The ledger's directory, the governor's key file and the home: of the named server, or of the embedded cluster."""
    from appliance.cluster.servers.ledger import OPERATOR_FILE

    if options.names_server(flags):
        directory = options.data_directory("ledger", flags)
        if not Home(directory).connection_file.exists():
            raise NotFoundError(
                f"no ledger has been served from {printable(directory)}; start `cbfs ledger serve` first"
            )
        return directory, directory / OPERATOR_FILE, Home(directory)
    home = ready_home()
    return home.cluster / "ledger", home.cluster / OPERATOR_FILE, home


def _require_local_server(directory: Path) -> None:
    if not directory.exists():
        raise NotFoundError("run this where one of the ledger's servers is; from here, `cbfs doctor` reaches each")


@click.command()
@click.argument("address")
@click.argument("amount", type=click.IntRange(1, 2**63))
@click.option("--governor", is_flag=True, help="From the governor's account, where this home has its key.")
def pay(address: str, amount: int, governor: bool) -> None:
    """Send AMOUNT CBY to an account or to a server's wallet.

    \b
    Example:  cbfs pay 0x19e7... 100000
    """
    from appliance.cluster.governance import govern
    from cbfs.chain.instructions import Transfer
    from cbfs.ids import Address

    transfer, home = Transfer(Address.parse(address), amount), ready_home()
    # Tokens sent to a mistyped address could never be recovered.
    if with_client(home, lambda client: client.ledger.account(transfer.to)) is None:
        raise NotFoundError(f"{transfer.to} has no account; check the address, or use `cbfs invite` for a newcomer")
    if governor:
        govern(home, transfer)
    else:
        with_client(home, lambda client: client.ledger.submit(transfer))
    say(f"Sent {amount} CBY to {transfer.to}.")


@click.command()
@_balance
def invite(balance: int | None) -> None:
    """Print a string with which one relay, proxy or new account joins this cluster. Keep it secret.

    \b
    Example:  cbfs invite > invitation
    """
    import trio

    from appliance.cluster.invitations import Invitation, new_voucher
    from cbfs.home.connection import all_ledgers, network_of

    home = ready_home()
    voucher = with_client(home, lambda client: new_voucher(client.ledger, balance))
    print_invitation(Invitation(network_of(home), trio.run(all_ledgers, home), voucher))


@click.group()
def ledger() -> None:
    """The ledger's servers. With no --config or --data-dir, the embedded cluster's.

    \b
    Example:  cbfs ledger status
    """


@ledger.command()
@click.option("--name", default="cbfs", show_default=True, help="The network's name.")
@options.file("--parameters", "A TOML file of genesis parameters, such as prices.")
@daemon_options("ledger")
def init(name: str, parameters: str | None, **flags: Any) -> None:
    """Create a new ledger.

    \b
    Example:  cbfs ledger init --data-dir /srv/ledger --etcd http://192.0.2.1:2379
    """
    from appliance.cluster.servers import ledger
    from appliance.cluster.servers.member import locking_directory
    from appliance.cluster.settings.genesis_file import read_parameters

    configuration = load("ledger", flags.pop("config"), flags)
    directory, chosen = configuration.data_dir, read_parameters(Path(parameters) if parameters else None, {})
    with locking_directory(directory):
        ledger.create(directory, directory / ledger.OPERATOR_FILE, name, chosen)
        say(f"Created a ledger in {printable(directory)}. Once it is served, back it up with `cbfs ledger backup`.")
        if etcd := ledger.etcd_of(configuration):
            try:
                ledger.move_to_etcd(directory, etcd)
            except CbfsError as error:
                raise type(error)(f"{error}; when that is fixed, run `cbfs ledger use-etcd`") from None


@ledger.command()
@daemon_options("ledger")
def serve(**flags: Any) -> None:
    """Run one of the ledger's servers in the foreground.

    \b
    Example:  cbfs ledger serve --data-dir /srv/ledger --listen 192.0.2.1:9500
    """
    from appliance.cluster.servers import ledger

    ledger.serve(load("ledger", flags.pop("config"), flags))


@ledger.command("use-etcd")
@daemon_options("ledger")
def use_etcd(**flags: Any) -> None:
    """Move the log to etcd, or start it anew in an etcd that was lost. A server of its own must be stopped.

    \b
    Example:  cbfs ledger use-etcd --etcd http://192.0.2.1:2379 --etcd http://192.0.2.2:2379
    """
    from appliance.cluster.embedded import reconfiguration
    from appliance.cluster.servers import ledger
    from appliance.cluster.servers.member import locking_directory

    file = flags.pop("config")
    is_embedded = not (file or flags["data_dir"])
    configuration = load("ledger", file, flags | ({"data_dir": "."} if is_embedded else {}))
    if (etcd := ledger.etcd_of(configuration)) is None:
        raise InvalidError("name etcd's members with --etcd URL")
    if is_embedded:
        reconfiguration.move_log(Home(), etcd, say)
    else:
        with locking_directory(configuration.data_dir):
            ledger.move_to_etcd(configuration.data_dir, etcd)
    say("The log is in etcd. `cbfs ledger invite --server` prints what a second server needs.")


@ledger.command("invite")
@options.server_directory
@_balance
@click.option("--server", is_flag=True, help="For another server of this ledger, which gets all of its keys.")
@click.option("--governor", is_flag=True, help="For `cbfs auth import`, to act as the governor from that computer.")
def invite_as_governor(balance: int | None, server: bool, governor: bool, **flags: Any) -> None:
    """Print a string with which a newcomer joins, paid for by the governor. Keep it secret.

    \b
    Example:  cbfs ledger invite --data-dir /srv/ledger > invitation
    """
    import trio

    from appliance.cluster.invitations import Account, Invitation, Voucher, new_voucher
    from appliance.cluster.servers.ledger import OPERATOR_KEY, server_invitation
    from appliance.cluster.servers.member import ledger_as
    from cbfs.home.connection import all_ledgers, network_of

    if server and governor:
        raise InvalidError("give --server or --governor, not both")
    directory, key_file, home = _locate(flags)
    if server:
        _require_local_server(directory)
        print_invitation(server_invitation(directory, home, network_of(home)))
        return
    if not key_file.exists():
        raise NotFoundError(
            "the governor's key is not here; run this where the ledger was created, or use `cbfs invite`"
        )
    wallet = OPERATOR_KEY.load(key_file.read_bytes())

    async def fund() -> Voucher:
        async with ledger_as(home, wallet) as client:
            return await new_voucher(client, balance)

    print_invitation(
        Invitation(network_of(home), trio.run(all_ledgers, home), Account(wallet) if governor else trio.run(fund))
    )


@ledger.command()
@options.server_directory
@options.as_json
def status(as_json: bool, **flags: Any) -> int:
    """Show each server's position in the log. Servers at the same entry have the same state hash.

    \b
    Example:  cbfs ledger status --data-dir /srv/ledger
    """
    import trio

    from cbfs.home.connection import all_ledgers
    from ledger.replication import compare_servers

    directory, _, home = _locate(flags)
    _require_local_server(directory)
    rows = trio.run(compare_servers, directory, trio.run(all_ledgers, home))
    shown = [
        (row["address"], row.get("height", "-"), row.get("index", "-"), row.get("state_hash") or row["problem"])
        for row in rows
    ]
    print_listing(rows, as_json, ("ADDRESS", "HEIGHT", "ENTRY", "STATE HASH"), shown)
    return UnavailableError.exit_code if any("problem" in row for row in rows) else 0


@ledger.command()
@click.argument("destination", metavar="DIR", shell_complete=suggestions.directories)
@options.server_directory
def backup(destination: str, **flags: Any) -> None:
    """Copy the ledger, while it runs, into a new directory that `cbfs ledger serve` can start from.

    \b
    Example:  cbfs ledger backup /backups/ledger-monday
    """
    from ledger.backup import back_up

    directory, key_file, home = _locate(flags)
    # A retired cluster's copy of the ledger is out of date.
    if not home.has_embedded_cluster:
        raise NotFoundError("no ledger is kept here; run this where one of its servers is, with --config or --data-dir")
    say(f"Copied the ledger at entry {back_up(directory, Path(destination), [key_file])}. The copy holds its keys.")


COMMANDS = (ledger, invite, pay)
