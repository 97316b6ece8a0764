"""`proxy`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options
from appliance.cli.output import print_json, print_listing, say
from appliance.cli.server_options import daemon_options
from appliance.cli.session import home_with_proxies, with_client
from appliance.cluster.settings.configuration import load
from cbfs.errors import InvalidError, NotFoundError
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.chain.secrets.client import SecretsLedger
    from cbfs.chain.secrets.committees import ProxyId, ReleaseKey
    from cbfs.volume.client import Client

_id = click.argument("prefix", metavar="ID")


async def proxy_ids(chain: "SecretsLedger", prefixes: Sequence[str]) -> "tuple[ProxyId, ...]":
    known, found = [each.proxy.proxy_id for each in await chain.proxies()] if prefixes else [], []
    for prefix in prefixes:
        matches = [each for each in known if prefix and each.hex().startswith(prefix.lower())]
        if not matches:
            raise NotFoundError(f"no proxy's id starts with {printable(prefix)}; `cbfs proxy status` lists them")
        if len(matches) > 1:
            raise InvalidError(f"more than one proxy's id starts with {printable(prefix)}; give more digits")
        found += matches
    return tuple(found)


def _proxy_id(prefix: str) -> "ProxyId":
    from cbfs.chain.secrets.client import SecretsLedger

    return with_client(home_with_proxies(), lambda client: proxy_ids(SecretsLedger(client.ledger), [prefix]))[0]


def describe_key(key: "ReleaseKey") -> dict[str, Any]:
    committee = key.committee
    return {
        "epoch": committee.epoch,
        "threshold": committee.threshold,
        "members": [str(member) for member in committee.members],
        "holders": [str(member) for member in key.holders],
        "public_key": str(committee.master_key),
        "last_reshare_block": key.last_reshare,
    }


@click.group()
def proxy() -> None:
    """The proxies that hold the shares of release keys.

    \b
    Example:  cbfs proxy status
    """


@proxy.command()
@options.as_json
def status(as_json: bool) -> None:
    """List the proxies, as the ledger has them and as they answer now.

    \b
    Example:  cbfs proxy status
    """
    from appliance.cluster.proxy_status import survey

    home = home_with_proxies()
    rows = with_client(home, lambda client: survey(home, client.ledger))
    shown = [
        (
            row["proxy_id"][:12],
            row["address"],
            row["status"] + ", flagged for review" * row["flagged_for_review"],
            "yes" if row["answers"] else "no",
            f"{row['health_bps'] // 100}%",
            row["stake"],
            row["committees"],
        )
        for row in rows
    ]
    print_listing(rows, as_json, ("ID", "ADDRESS", "STATUS", "ANSWERS", "HEALTH", "STAKE", "KEYS"), shown)


@proxy.command("reshare-status")
@options.as_json
def reshare_status(as_json: bool) -> None:
    """Show your release keys, when each is next reshared, and any ceremony under way.

    \b
    Example:  cbfs proxy reshare-status
    """
    from cbfs.chain.secrets.committees import AccountScope, SecretScope
    from cbfs.secrets.client import Secrets

    async def gather(client: "Client") -> list[dict[str, Any]]:
        own, ledger, rows = Secrets(client), client.ledger, []
        names = {secret.secret_id.key_hash: name for name, secret in (await own.list()).items()}
        keys = {key.scope: key for key in await own.chain.release_keys()}
        height, interval = (await ledger.info()).height, (await ledger.parameters()).reshare_interval
        for scope in dict.fromkeys([AccountScope(await ledger.credentials.account()), *keys]):
            key, board = keys.get(scope), await own.chain.board(scope)
            row: dict[str, Any] = {"serves": "account", "ceremony": None}
            if isinstance(scope, SecretScope):
                row["serves"] = f"{names.get(scope.key_hash, '?')} version {scope.version}"
            if key:
                row |= describe_key(key) | {"due_in_blocks": max(0, key.last_reshare + interval - height)}
            if board:
                awaited = [str(each) for each in board.ceremony.awaited]
                row["ceremony"] = {"phase": board.ceremony.phase.name.lower(), "awaited": awaited}
            rows += [row] if key or board else []
        return rows

    rows = with_client(home_with_proxies(), gather)
    if as_json:
        print_json(rows)
        return
    for row in rows:
        click.echo(f"{row['serves']}:")
        if "epoch" in row:
            members = (each[:12] + " (no share)" * (each not in row["holders"]) for each in row["members"])
            click.echo(f"  epoch {row['epoch']}, {row['threshold']} of {', '.join(members)}")
            click.echo(f"  reshared again in {row['due_in_blocks']} blocks")
        if ceremony := row["ceremony"]:
            awaited = ", ".join(each[:12] for each in ceremony["awaited"]) or "nobody"
            click.echo(f"  a ceremony is in its {ceremony['phase']} phase, waiting for {awaited}")
    if not rows:
        say("You have no release key yet; `cbfs secrets set KEY` makes one.")


@proxy.command()
@daemon_options("proxy")
def serve(**flags: Any) -> None:
    """Run one proxy in the foreground. It registers itself, with the minimum stake.

    \b
    Example:  cbfs proxy serve --data-dir /srv/proxy --listen 192.0.2.7:9601 --join-file invitation
    """
    from appliance.cluster.servers.proxy import ProxyOperator

    configuration = load("proxy", flags.pop("config"), flags)
    ProxyOperator(configuration.data_dir, configuration.join, may_create=True).serve(configuration)


@proxy.command()
@click.option("--network", metavar="quic://HOST:PORT", help="Where others reach it, if not where it is set to listen.")
@click.option(
    "--stake",
    type=click.IntRange(0, 2**63),
    default=10_000,
    show_default=True,
    help="The total to bond. It never falls.",
)
@daemon_options("proxy")
def register(network: str | None, stake: int, **flags: Any) -> None:
    """Make a proxy's keys and bond its stake; or move it, or raise its stake.

    \b
    Example:  cbfs proxy register --data-dir ~/proxy --stake 10000 --network quic://127.0.0.1:9601
    """
    import trio

    from appliance.cluster.servers.proxy import ProxyOperator
    from cbfs.transport.endpoint import format_address

    configuration = load("proxy", flags.pop("config"), flags)
    operator = ProxyOperator(configuration.data_dir, configuration.join, may_create=True)
    listed = trio.run(
        operator.register, network or format_address(configuration.advertise, configuration.listen[1]), stake
    )
    proxy_id = operator.keys.proxy_id
    waiting = f" It joins committees after its soak period, or after `cbfs proxy vouch {proxy_id.short}`."
    say(f"Registered, with {listed.proxy.stake} CBY bonded.{waiting * (not listed.eligible)}")
    click.echo(str(proxy_id))


@proxy.command()
@click.argument("prefix", metavar="[ID]", required=False)
@options.server_directory
@options.recipient("Where its stake goes. By default, back to you if you paid it.")
def deregister(prefix: str | None, recipient: str | None, **flags: Any) -> None:
    """Remove a proxy: as its operator with --config or --data-dir, or as the governor by ID.

    Keep it running until its keys have been reshared. After the unbonding period, the operator runs this again to
    get the stake back. `drain` and `deregister` are one command.

    \b
    Example:  cbfs proxy deregister 3fa1
    """
    import trio

    from appliance.cluster.governance import govern
    from appliance.cluster.proxy_status import shortage
    from appliance.cluster.servers.proxy import ProxyOperator, nudge_all
    from cbfs.chain.secrets.committees import ForcedDeregisterProxy
    from cbfs.ids import Address

    if (prefix is not None) == options.names_server(flags):
        raise InvalidError("name the proxy by its ID, or by --config or --data-dir")
    if prefix is not None:
        govern(home := home_with_proxies(), ForcedDeregisterProxy(_proxy_id(prefix)))
        with_client(home, lambda client: nudge_all(client.ledger))
        if warning := with_client(home, lambda client: shortage(home, client.ledger)):
            say(f"Warning: {warning}.")
    else:
        operator = ProxyOperator(options.data_directory("proxy", flags))
        if operator.uses_users_home:
            recipient = recipient or operator.home.key_agent.call("status")["account"]
        if (sent := trio.run(operator.deregister, Address.parse(recipient) if recipient else None)) is not None:
            stake = f"{sent} CBY went to {recipient}." if recipient else "Its stake is in its wallet."
            say(f"The proxy is gone. {stake}")
            return
    say("The proxy is unbonding. Its keys, which `cbfs proxy status` counts, move once enough others are eligible.")


proxy.add_command(deregister, "drain")


@proxy.command()
@_id
def vouch(prefix: str) -> None:
    """As the governor, end a proxy's soak period or its suspension.

    \b
    Example:  cbfs proxy vouch 3fa1
    """
    from appliance.cluster.governance import govern
    from cbfs.chain.secrets.committees import VouchForProxy

    govern(home_with_proxies(), VouchForProxy(_proxy_id(prefix)))
    say("The proxy is eligible for committees.")


@proxy.command()
@_id
def stop(prefix: str) -> None:
    """Stop one of the embedded cluster's proxies, until `cbfs proxy start`.

    \b
    Example:  cbfs proxy stop 3fa1
    """
    home_with_proxies().embedded_cluster.call("run_proxy", proxy_id=str(_proxy_id(prefix)), running=False)


@proxy.command()
@_id
def start(prefix: str) -> None:
    """Start one of the embedded cluster's proxies again.

    \b
    Example:  cbfs proxy start 3fa1
    """
    home_with_proxies().embedded_cluster.call("run_proxy", proxy_id=str(_proxy_id(prefix)), running=True)


COMMANDS = (proxy,)
