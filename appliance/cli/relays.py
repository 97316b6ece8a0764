"""`relay`."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options
from appliance.cli.output import print_listing, say
from appliance.cli.server_options import daemon_options
from appliance.cli.session import ready_home
from appliance.cluster.settings.configuration import load
from cbfs.errors import InvalidError, NotFoundError, UnavailableError
from cbfs.home.layout import Home
from cbfs.text import printable, size_text

if TYPE_CHECKING:
    from appliance.cluster.servers.relay import RelayOperator
    from cbfs.chain.client import LedgerClient
    from cbfs.chain.records import ListedRelay

T = TypeVar("T")
_optional_id = click.argument("prefix", metavar="[ID]", required=False)
_POLL_INTERVAL = 1.0


def _with_ledger(home: Home, work: "Callable[[LedgerClient], Awaitable[T]]") -> T:
    """It has no credentials, so it works in a relay's directory too, where there is no key agent."""
    import trio

    from cbfs.chain.client import LedgerClient
    from cbfs.home.connection import ledgers_of

    async def run() -> T:
        async with LedgerClient.open(lambda: ledgers_of(home), None) as ledger:
            return await work(ledger)

    return trio.run(run)


def _listing(home: Home) -> "tuple[ListedRelay, ...]":
    return _with_ledger(home, lambda ledger: ledger.relays())


def _find_by_id(home: Home, prefix: str) -> "ListedRelay":
    found = [each for each in _listing(home) if prefix and each.profile.node_id.hex().startswith(prefix.lower())]
    if len(found) != 1:
        raise NotFoundError(
            f"{len(found)} relays have an id that starts with {printable(prefix)}; see `cbfs relay status`"
        )
    return found[0]


def _embedded(prefix: str) -> "RelayOperator | None":
    from appliance.cluster.embedded.plan import Plan
    from appliance.cluster.servers.relay import RelayOperator

    home = ready_home()
    plan = Plan(home)
    found = [index for index, entry in enumerate(plan.relays) if prefix and entry["node_id"].startswith(prefix.lower())]
    return RelayOperator(plan.relay_directory(found[0])) if len(found) == 1 else None


def _operator(prefix: str | None, flags: dict[str, Any]) -> "RelayOperator":
    from appliance.cluster.servers.relay import RelayOperator

    if prefix is None:
        if not options.names_server(flags):
            raise InvalidError("name the relay by its ID, or by --config or --data-dir")
        return RelayOperator(options.data_directory("relay", flags))
    if operator := _embedded(prefix):
        return operator
    raise NotFoundError(
        f"{printable(prefix)} is not one embedded relay; on the relay's machine, use --config or --data-dir"
    )


@click.group()
def relay() -> None:
    """The relays that keep the shards.

    \b
    Example:  cbfs relay status
    """


@relay.command()
@daemon_options("relay")
def serve(**flags: Any) -> None:
    """Run one relay in the foreground. It registers itself, with the minimum stake.

    \b
    Example:  cbfs relay serve --data-dir /srv/relay --listen 192.0.2.7:9600 --join-file invitation
    """
    from appliance.cluster.servers.relay import RelayOperator

    configuration = load("relay", flags.pop("config"), flags)
    RelayOperator(configuration.data_dir, configuration.join, may_create=True).serve(configuration)


@relay.command()
@_optional_id
@click.option("--stake", type=click.IntRange(0, 2**63), default=0, help="The total to bond, if more than the minimum.")
@daemon_options("relay")
def register(prefix: str | None, stake: int, **flags: Any) -> None:
    """Register a relay, raise its stake, or bring it back after a drain or an eviction.

    \b
    Example:  cbfs relay register --config /etc/cbfs/relay-1.toml --stake 20000
    """
    import trio

    from appliance.cluster.servers.relay import RelayOperator

    if prefix:
        operator = _operator(prefix, flags)
        configuration = load("relay", None, {"data_dir": "."})
    else:
        configuration = load("relay", flags.pop("config"), flags)
        operator = RelayOperator(configuration.data_dir, configuration.join, may_create=True)
    trio.run(operator.register, configuration, stake)
    click.echo(str(operator.keys.node_id))


@relay.command()
@options.server_directory
@options.as_json
def status(as_json: bool, **flags: Any) -> None:
    """List the relays as the ledger has them.

    \b
    Example:  cbfs relay status
    """
    home = _operator(None, flags).home if options.names_server(flags) else ready_home()
    rows: list[dict[str, Any]] = [
        {
            "node_id": str(profile.node_id),
            "address": profile.endpoint.address,
            "status": profile.status.name.lower(),
            "health": listed.health,
            "region": profile.region_hint.rstrip(b"\0").decode(errors="replace"),
            "used_bytes": profile.used_bytes,
            "capacity_bytes": profile.capacity_bytes,
            "shards_held": profile.shards_held,
            "shards_lost": profile.shards_lost,
            "stake": profile.stake_amount,
            "operator": str(profile.operator),
        }
        for listed in _listing(home)
        for profile in [listed.profile]
    ]

    def cells(row: dict[str, Any]) -> tuple[object, ...]:
        used, region = f"{size_text(row['used_bytes'])} of {size_text(row['capacity_bytes'])}", row["region"] or "-"
        state = row["address"], row["status"], row["health"]
        return row["node_id"][:12], *state, region, used, row["shards_lost"], row["stake"]

    print_listing(
        rows, as_json, ("ID", "ADDRESS", "STATUS", "HEALTH", "REGION", "USED", "LOST", "STAKE"), map(cells, rows)
    )


@relay.command()
@_optional_id
@options.server_directory
@click.option("--wait", is_flag=True, help="Return only when the relay is empty and has disabled itself.")
def drain(prefix: str | None, wait: bool, **flags: Any) -> None:
    """Have a relay hand its shards to the others and leave. Only the governor can drain an outside one by ID.

    \b
    Example:  cbfs relay drain 3fa1 --wait
    """
    import trio

    from appliance.cluster.governance import govern
    from appliance.cluster.servers.relay import wake
    from cbfs.chain.custody import DrainRelay
    from cbfs.chain.records import RelayStatus

    operator = _embedded(prefix) if prefix else _operator(None, flags)
    home = operator.home if operator else ready_home()
    profile = _find_by_id(home, operator.keys.node_id.hex() if operator else prefix or "").profile
    if profile.status is RelayStatus.ACTIVE:
        trio.run(operator.drain) if operator else govern(home, DrainRelay(profile.node_id))
    _with_ledger(home, lambda ledger: wake(ledger, profile.node_id))
    if (others := sum(each.assignable for each in _listing(home))) < 6:
        say(f"Warning: {others} others take shards. A drain ends only if each shard has a relay to go to.")
    while wait and profile.status is not RelayStatus.DISABLED:
        time.sleep(_POLL_INTERVAL)
        with suppress(UnavailableError):
            profile = _find_by_id(home, profile.node_id.hex()).profile
    if profile.status is RelayStatus.DISABLED:
        say("The relay is empty, and can be stopped.")
    else:
        say("The relay is draining. Keep it running until it is disabled.")


@relay.command()
@_optional_id
@options.server_directory
@options.recipient()
def unstake(prefix: str | None, recipient: str | None, **flags: Any) -> None:
    """Take a drained relay off the ledger, a day after its drain, and free its stake.

    \b
    Example:  cbfs relay unstake --config /etc/cbfs/relay-1.toml --to 0x19e7...
    """
    import trio

    from cbfs.ids import Address

    sent = trio.run(_operator(prefix, flags).unstake, Address.parse(recipient) if recipient else None)
    kept = "The stake is in the relay's wallet; --to ADDRESS sends it on."
    say(f"Sent {sent} CBY to {recipient}." if recipient else kept)


@relay.command("accept-ledger")
@options.server_directory
def accept_ledger(**flags: Any) -> None:
    """After `cbfs recover`, let a relay, or all the embedded ones, delete what the ledger does not list.

    \b
    Example:  cbfs relay accept-ledger --config /etc/cbfs/relay-1.toml
    """
    from appliance.cluster.embedded.plan import Plan
    from appliance.cluster.servers.relay import RelayOperator

    if options.names_server(flags):
        operators = [_operator(None, flags)]
    else:
        plan = Plan(ready_home())
        operators = [RelayOperator(plan.relay_directory(index)) for index in range(len(plan.relays))]
    if not operators:
        raise InvalidError("this home has no embedded relays; name one with --config or --data-dir")
    for operator in operators:
        operator.accept_ledger()
    say("Objects that this ledger does not list, in volumes that it has, are deleted after a day.")


COMMANDS = (relay,)
