"""`status`, `verify`, `up`, `down` and `retire`."""

from datetime import timedelta
from typing import TYPE_CHECKING

import click

from appliance.cli import options
from appliance.cli.output import print_json, print_line, print_table, say
from appliance.cli.progress import counting, sending
from appliance.cli.session import ready_home, with_client
from cbfs.chain.names import describe_head, head_name
from cbfs.errors import IntegrityError, InvalidError
from cbfs.home.layout import Home
from cbfs.home.secret_access import start_proxies
from cbfs.local.messages import Message
from cbfs.text import counted, printable, size_text

if TYPE_CHECKING:
    from cbfs.volume.client import Client
    from cbfs.volume.verify import Verification

_MIN_RATE_SHOWN = 4096


@click.command()
@options.as_json
def status(as_json: bool) -> None:
    """Show the mounts, the relays and the ledger. Nothing is started.

    \b
    Example:  cbfs status --json
    """
    from appliance.home.status import overview

    report = overview(Home())
    if as_json:
        print_json(report)
        return
    print_line("Mounts:" if report["mounts"] else "Mounts: none")
    for mount in report["mounts"]:
        _print_mount(mount)
    for left in report["unsent"]:
        source = f"the dead mount at {printable(left['path'])}" if left["path"] else "staged puts"
        head = head_name(left["volume"], left["fork"])
        print_line(f"Unsent: changes to {describe_head(head)} from {source}; `cbfs commit --volume {head}` sends them")
    for warning in report["warnings"]:
        print_line(f"Warning: {warning}")
    ledger = report["ledger"]
    hints = {
        "up": f", at height {ledger['height']}",
        "stopped": "; `cbfs up` starts it",
        "not configured": "; `cbfs mount DIR` sets it up",
    }
    print_line(f"Ledger: {ledger['status']}{hints.get(ledger['status']) or ': ' + str(ledger['problem'])}")
    if relays := report["relays"]:
        print_line(f"Relays: {sum(relay['status'] == 'active' for relay in relays)} of {len(relays)} active")
        # The usage of a stopped relay is unknown or out of date.
        sizes = [size_text(r["used_bytes"]) if r["status"] not in ("stopped", "disabled") else "-" for r in relays]
        rows = [(r["node_id"][:12], r["address"], r["status"], size) for r, size in zip(relays, sizes, strict=True)]
        print_table(rows, "  ")


def _print_mount(mount: Message) -> None:
    pending = f"{counted(mount['pending_changes'], 'change')} ({size_text(mount['pending_bytes'])}) unsent"
    state = pending if mount["pending_changes"] or mount["pending_bytes"] else "nothing unsent"
    commit = f", commit {mount['commit']}" if "commit" in mount else ""
    shown = describe_head(head_name(mount["volume"], mount["fork"])) + " (read-only)" * mount["read_only"]
    print_line(f"  {printable(mount['path'])}: {shown}{commit}, {state}")
    notes = [f"offline, working from the cache: {mount['problem']}"] if mount.get("offline") else []
    notes += [f"sync is failing: {mount['problem']}"] if mount["problem"] and not notes else []
    if mount["seconds_left"] is not None:
        left = f"{size_text(mount['upload_left_bytes'])} and {timedelta(seconds=mount['seconds_left'])} left"
        notes.append(f"uploading at {size_text(mount['upload_rate'])}/s, {left}")
    if (mount["download_rate"] or 0) >= _MIN_RATE_SHOWN:
        notes.append(f"downloading at {size_text(mount['download_rate'])}/s")
    notes += [f"conflict copy: {printable(path)}" for path in mount["conflicts"]]
    notes += [f"damage: {report}" for report in mount["damage"]]
    notes += [f"secrets: {warning}" for warning in mount.get("secret_warnings", ())]
    notes += [f"jobs: {printable(report)}" for report in mount.get("about_jobs", ())]
    if mount["damaged_shards"]:
        notes.append(f"read around {counted(mount['damaged_shards'], 'damaged shard')}; run `cbfs verify --repair`")
    if mount.get("thin_objects"):
        notes.append(f"{counted(mount['thin_objects'], 'object')} got fewer shards; run `cbfs verify --repair`")
    for note in notes:
        print_line(f"    {note}")


@click.command()
@options.whole_volume
@click.option("--repair", is_flag=True, help="Rebuild missing and damaged shards from the intact ones.")
@options.as_json
def verify(volume: str, repair: bool, as_json: bool) -> int:
    """Read and check every shard of the volume and its forks. Exits 0 only at full redundancy.

    \b
    Example:  cbfs verify --repair
    """

    async def check(client: "Client") -> "Verification":
        from cbfs.volume.verify import verify

        repository = await client.repository(await client.ledger.open_volume(volume), read_only=not repair)
        with counting("Verifying", repository.volume.raw_size_bytes) as advance:
            return await verify(repository, repair, advance)

    from appliance.mounts.publishing import note_full_redundancy

    home = ready_home()
    report = with_client(home, check)
    if report.healthy:
        note_full_redundancy(home, volume)
    if as_json:
        names = ("objects", "degraded", "lost", "repaired", "complete", "bad_shards", "lost_files")
        print_json({name: getattr(report, name) for name in names})
    else:
        repaired = f", {report.repaired} repaired" if repair else ""
        print_line(f"{counted(report.objects, 'object')}: {report.degraded} degraded, {report.lost} lost{repaired}")
        for address, count in sorted(report.bad_shards.items()):
            print_line(f"  relay {address}: {counted(count, 'shard')} missing, damaged or out of reach")
        for path in report.lost_files:
            print_line(f"  {printable(path)}: part was lost before it was sent; rewrite, remove or restore it")
    if report.lost or not report.complete:
        say("Some objects cannot be read. If relays are only down, bring them back and verify again.")
    elif report.degraded:
        advice = "" if repair else " Run `cbfs verify --repair`."
        say(f"Everything can be read, with less redundancy than it should have.{advice}")
    return 0 if report.healthy else IntegrityError.exit_code


@click.command()
@click.option(
    "--relays", type=int, metavar="N", help="Grow the embedded cluster to N relays, for wider erasure schemes."
)
@click.option("--proxies", type=int, metavar="N", help="Grow it to N secret proxies, for larger committees or spares.")
@click.option(
    "--listen", metavar="HOST[:PORT]", help="From now on, listen here, so that others can join. PORT is the ledger's."
)
@click.option("--advertise", metavar="HOST", help="The name or address by which they reach it, if not that one.")
def up(relays: int | None, proxies: int | None, listen: str | None, advertise: str | None) -> None:
    """Start the key agent and the embedded cluster, making them if needed.

    \b
    Example:  cbfs up
    """
    if advertise and not listen:
        raise InvalidError("--advertise goes with --listen")
    if listen:
        from appliance.cluster.embedded.reconfiguration import listen_on

        listen_on(Home(), listen, advertise, say)
    home = ready_home()
    if not home.has_embedded_cluster:
        if relays is not None or proxies is not None:
            raise InvalidError("this home has joined a cluster that runs elsewhere; add to it with `cbfs invite`")
        say("The key agent is up.")
        return
    if relays is not None:
        home.embedded_cluster.call("grow", relays=relays)
    if proxies is not None:
        start_proxies(home)
        home.embedded_cluster.call("grow_proxies", 120, proxies=proxies)
    say("The embedded cluster is up.")


@click.command()
@options.timeout
@click.option("--force", is_flag=True, help="Unmount even what programs are using.")
def down(timeout: float | None, force: bool) -> None:
    """Commit and unmount everything under this CBFS_HOME, then stop its cluster and its key agent.

    \b
    Example:  cbfs down
    """
    from appliance.home.shutdown import take_down

    with sending(home := Home(), "Stopping"):
        take_down(home, timeout, force=force, say=say)


@click.command()
@options.duration("--timeout", "Stop waiting after this long.")
def retire(timeout: float | None) -> None:
    """Hand the embedded cluster's shards and shares to the outside servers, then stop it for good.

    It needs another ledger server, six outside relays and, if there are secrets, five outside proxies.

    \b
    Example:  cbfs retire
    """
    from appliance.cluster.embedded.retirement import retire

    with sending(home := Home(), "Retiring"):
        retire(home, timeout, say)
    say(f"The embedded cluster is retired. The governor's key stays in {printable(home.cluster)}: keep a copy.")


COMMANDS = (status, verify, up, down, retire)
