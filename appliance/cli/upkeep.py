"""`compact`, `rebalance`, `recover` and `doctor`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from appliance.cli import options, place
from appliance.cli.output import print_json, print_listing, print_table, say
from appliance.cli.progress import counting, working
from appliance.cli.session import ready_home, with_client
from cbfs.errors import IntegrityError, UnavailableError
from cbfs.home.layout import Home
from cbfs.text import counted, size_text

if TYPE_CHECKING:
    from cbfs.volume.client import Client
    from cbfs.volume.compaction import Compaction
    from cbfs.volume.rebalancing import Rebalancing


@click.command()
@options.volume
@options.fork
@options.as_json
def compact(volume: str | None, fork: str | None, as_json: bool) -> None:
    """Rewrite the packs that are mostly dead, now. The key agent does this by itself every ten minutes.

    \b
    Example:  cbfs compact
    """

    head = place.find(volume, fork, is_released=True).head

    async def run(client: "Client") -> "Compaction":
        with counting("Compacting") as advance:
            return await (await client.open(head)).compact(progress=advance)

    report = with_client(ready_home(), run)
    if as_json:
        print_json(asdict(report))
    elif report.packs:
        say(f"Rewrote {counted(report.packs, 'pack')}. {size_text(report.freed_bytes)} comes back within a day.")
    else:
        say("There is too little to gain.")


@click.command()
@options.volume_option("Only this volume, and not all of yours.")
@options.as_json
def rebalance(volume: str | None, as_json: bool) -> int:
    """Move shards from the fuller relays to the emptier ones, as after adding a relay.

    \b
    Example:  cbfs rebalance
    """
    from cbfs.chain.records import VolumeStatus

    async def run(client: "Client") -> "dict[str, Rebalancing]":
        mine = {each.volume_name: each for each in await client.volumes() if each.status is VolumeStatus.ACTIVE}
        reports = {}
        for name in [volume] if volume else mine:
            opened = await client.open(name)
            with counting(f"Rebalancing {name}", opened.info.raw_size_bytes) as advance:
                reports[name] = await opened.rebalance(progress=advance)
        return reports

    reports = with_client(ready_home(), run)
    if as_json:
        print_json({name: asdict(report) for name, report in reports.items()})
    for name, report in {} if as_json else reports.items():
        failed = f"; {report.failed} could not be moved, so run `cbfs verify --repair`" if report.failed else ""
        say(f"{name}: moved {counted(report.moved_shards, 'shard')} ({size_text(report.moved_bytes)}){failed}.")
    return UnavailableError.exit_code if any(report.failed for report in reports.values()) else 0


@click.command()
@options.as_json
def recover(as_json: bool) -> int:
    """Rebuild a lost ledger's record of your volumes and their forks from the wallet and the relays.

    Each comes back at its last commit. History, snapshots and secrets need a backup of the ledger.

    \b
    Example:  cbfs recover
    """
    from appliance.home.recovery import prepare, recover_volumes

    home = Home()
    prepare(home, say)
    with working("Recovering"):
        outcomes = with_client(home, recover_volumes)
    rows = [(each.name, each.commit_number, f"{each.outcome}: {each.reason}".rstrip(": ")) for each in outcomes]
    print_listing([asdict(each) for each in outcomes], as_json, ("VOLUME", "COMMIT", "OUTCOME"), rows)
    if any(each.outcome == "recovered" for each in outcomes):
        say("Once every account has recovered, `cbfs relay accept-ledger` lets the relays collect garbage again.")
    return IntegrityError.exit_code if any(each.outcome == "failed" for each in outcomes) else 0


@click.command()
@options.as_json
def doctor(as_json: bool) -> int:
    """Check this machine and its cluster, and say what to do about each fault. Exits 1 on a problem.

    \b
    Example:  cbfs doctor
    """
    from appliance.home.doctor import examine

    findings = examine(Home())
    print_json([each._asdict() for each in findings]) if as_json else print_table(findings)
    return int(any(each.level == "problem" for each in findings))


COMMANDS = (compact, rebalance, recover, doctor)
