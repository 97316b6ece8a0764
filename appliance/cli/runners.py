"""`runner`."""

import os
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options
from appliance.cli.output import print_listing, say
from appliance.cli.server_options import daemon_options
from appliance.cli.session import ready_home, with_client
from appliance.cluster.settings.configuration import load
from cbfs.home.layout import Home
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.volume.client import Client

_pool = click.option("--pool", metavar="NAME", default="default", show_default=True, help="One of your pools.")


def _has_data_directory(flags: dict[str, Any]) -> bool:
    return options.names_server(flags) or bool(os.environ.get("STATE_DIRECTORY"))


@click.group()
def runner() -> None:
    """The runners that carry out jobs.

    \b
    Example:  cbfs runner serve --allow-command sh
    """


@runner.command()
@daemon_options("runner")
def serve(**flags: Any) -> None:
    """Run one runner in the foreground. It takes HTTP jobs, and the commands and MCP servers that you name.

    With no --join it works for this CBFS_HOME's account alone, and keeps its data there unless told otherwise.

    \b
    Example:  cbfs runner serve --allow-command python3 --allow-command sh
    """
    from appliance.cluster.servers.runner import RunnerOperator

    if not _has_data_directory(flags):
        defaults = {"data_dir": str(Home().path / "runner"), "listen": "127.0.0.1:0", "metrics": "off"}
        flags |= {name: value for name, value in defaults.items() if flags[name] is None}
        if not (flags["join"] or flags["join_file"]):
            ready_home()
    configuration = load("runner", flags.pop("config"), flags)
    RunnerOperator(configuration.data_dir, configuration.join, may_create=True).serve(configuration)


@runner.command()
@options.as_json
def status(as_json: bool) -> None:
    """List the runners as the ledger has them, with those of your pools that each is in.

    \b
    Example:  cbfs runner status
    """
    from cbfs.chain.jobs.client import JobsLedger
    from cbfs.chain.jobs.entitlements import Realm
    from cbfs.chain.jobs.runners import REPUTATION_UNIT

    async def describe(client: "Client") -> list[dict[str, Any]]:
        chain, own, rows = JobsLedger(client.ledger), await client.ledger.credentials.account(), []
        for listed in await chain.runners():
            found = listed.runner
            scopes = [each.right.scope for each in await chain.entitlements(found.address)]
            pools = (
                each.subject for each in scopes if each.realm is Realm.RUNNER_POOL and each.subject.startswith(own)
            )
            rows.append(
                {
                    "address": str(found.address),
                    "status": listed.health.name.lower(),
                    "flagged": listed.is_flagged,
                    "active_jobs": found.active_jobs,
                    "stake": found.stake,
                    "reputation": found.reputation / REPUTATION_UNIT,
                    "price": found.offer.price if found.offer else 0,
                    "capabilities": found.offer.capabilities if found.offer else (),
                    "pools": [pool.removeprefix(own).decode(errors="replace") for pool in pools],
                }
            )
        return rows

    rows = with_client(ready_home(), describe)

    def cells(row: dict[str, Any]) -> tuple[object, ...]:
        state, reputation = row["status"] + ", crashes often" * row["flagged"], f"{row['reputation']:.1f}"
        pools, offers = ",".join(row["pools"]) or "-", " ".join(row["capabilities"])
        return row["address"], state, row["active_jobs"], row["stake"], reputation, pools, offers

    print_listing(
        rows, as_json, ("ADDRESS", "STATUS", "JOBS", "STAKE", "REPUTATION", "POOLS", "OFFERS"), map(cells, rows)
    )


@runner.command()
@click.argument("address")
@_pool
def admit(address: str, pool: str) -> None:
    """Trust the runner at ADDRESS with the jobs of a pool, and so with their keys and volumes.

    \b
    Example:  cbfs runner admit 0x19e7...
    """
    from cbfs.ids import Address
    from cbfs.jobs.client import Jobs

    parsed = Address.parse(address)
    with_client(ready_home(), lambda client: Jobs(client).admit(parsed, pool))
    say(f"The runner is in the pool {printable(pool)}.")


@runner.command()
@click.argument("address")
@_pool
def dismiss(address: str, pool: str) -> None:
    """Take the runner at ADDRESS out of a pool. It finishes the jobs that it has.

    \b
    Example:  cbfs runner dismiss 0x19e7...
    """
    from cbfs.errors import NotFoundError
    from cbfs.ids import Address
    from cbfs.jobs.client import Jobs

    parsed = Address.parse(address)
    if not with_client(ready_home(), lambda client: Jobs(client).dismiss(parsed, pool)):
        raise NotFoundError(f"that runner is not in the pool {printable(pool)}; see `cbfs runner status`")
    say(f"The runner is out of the pool {printable(pool)}.")


@runner.command()
@options.server_directory
@options.recipient()
def deregister(recipient: str | None, **flags: Any) -> None:
    """Stop a runner from being given jobs. Run again a day later, it frees the stake.

    \b
    Example:  cbfs runner deregister --config /etc/cbfs/runner.toml --to 0x19e7...
    """
    import trio

    from appliance.cluster.servers.runner import RunnerOperator
    from cbfs.ids import Address

    directory = options.data_directory("runner", flags) if _has_data_directory(flags) else Home().path / "runner"
    sent = trio.run(RunnerOperator(directory).deregister, Address.parse(recipient) if recipient else None)
    if sent is None:
        say("The runner gets no more jobs, and its stake is unbonding. Starting it again undoes this.")
    else:
        say(f"Sent {sent} CBY to {recipient}." if recipient else "The stake is in the runner's wallet.")


COMMANDS = (runner,)
