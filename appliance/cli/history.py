"""`log` and `snapshot`."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options, place
from appliance.cli.output import local_time, print_json, print_line, print_table, say
from appliance.cli.progress import sending
from appliance.cli.session import open_with_caches, ready_home, with_client
from cbfs.chain.names import LATEST, check_snapshot_name, describe_head
from cbfs.home.layout import Home
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.chain.records import SnapshotRecord
    from cbfs.history.history import History
    from cbfs.history.log import LogEntry
    from cbfs.volume.client import Client

T = TypeVar("T")

_SHORT_ID = 12


def with_history(home: Home, volume: str, work: "Callable[[History], Awaitable[T]]") -> T:
    async def run(client: "Client") -> T:
        from cbfs.history.history import History

        return await work(History(await open_with_caches(home, client, volume)))

    return with_client(home, run)


@click.command()
@click.argument("path", required=False)
@options.volume
@options.fork
@click.option("-n", "--limit", type=click.IntRange(min=1), metavar="N", help="Show only the newest N commits.")
@options.as_json
def log(path: str | None, volume: str | None, fork: str | None, limit: int | None, as_json: bool) -> None:
    """List commits, newest first, with how many paths each added, changed and removed.

    In parentheses are the device, fork and job that made the commit, and where its changes are.
    With PATH, only commits that changed something at or under it are listed.

    \b
    Example:  cbfs log src -n 10
    """
    here = place.find(volume, fork, [path] if path else [], is_released=path is None)
    inside = None if path is None else here.path(path)
    collected: list[dict[str, Any]] = []

    async def show(history: "History") -> bool:
        has_any = False
        async for entry in history.log(limit, inside):
            if inside is not None and entry.tally is None:
                state = "has expired" if entry.is_expired else "cannot be read"
                say(f"Commit {entry.number} {state}, so earlier changes are not shown.")
                return True
            collected.append(_describe_commit(entry)) if as_json else print_line(_commit_line(entry))
            has_any = True
        return has_any

    has_any = with_history(ready_home(), here.head, show)
    if as_json:
        print_json(collected)
    elif not has_any and inside is not None:
        say(f"No commit has changed {printable(inside)} in {describe_head(here.head)}.")
    elif not has_any:
        say("No commits yet. A mount makes one a few seconds after a change, and `cbfs commit` makes one now.")


def _describe_commit(entry: "LogEntry") -> dict[str, Any]:
    fields = {"commit": entry.number, "root": str(entry.root), "time_ms": entry.time_ms, "message": entry.message}
    fields |= {"snapshots": entry.snapshots, "left_out": entry.is_left_out, "expired": entry.is_expired}
    fields |= {"device": entry.device or None, "fork": entry.fork or None, "job": entry.job and str(entry.job)}
    fields |= {"action": None if entry.action is None else entry.action.name.lower(), "where": entry.where}
    return fields | (asdict(entry.tally) if entry.tally else {})


def _commit_line(entry: "LogEntry") -> str:
    missing = "(expired)" if entry.is_expired else "(unreadable)"
    tally = f"+{entry.tally.added} ~{entry.tally.changed} -{entry.tally.removed}" if entry.tally else missing
    notes = [*(f"[{name}]" for name in entry.snapshots), printable(entry.message), _who_and_where(entry)]
    notes[:0] = ["(left out: its runner overstepped)"] * entry.is_left_out
    start = f"{entry.number:>5}  {local_time(entry.time_ms)}  {entry.root.hex()[:_SHORT_ID]}"
    return f"{start}  {tally:<18}  {' '.join(filter(None, notes))}".rstrip()


def _who_and_where(entry: "LogEntry") -> str:
    who = (entry.device, entry.fork and f"fork {entry.fork}", f"job {str(entry.job)[:_SHORT_ID]}" if entry.job else "")
    text = ": ".join(filter(None, (", ".join(filter(None, who)), entry.where)))
    return text and f"({printable(text)})"


@click.group()
def snapshot() -> None:
    """Names for commits. A commit with a name is kept until the name is deleted.

    \b
    Example:  cbfs snapshot create before-refactoring
    """


def _describe_snapshot(record: "SnapshotRecord") -> dict[str, Any]:
    return {"name": record.name, "commit": record.commit_number, "root": str(record.root), "time_ms": record.time_ms}


@snapshot.command()
@click.argument("name", required=False)
@options.volume
@options.fork
@click.option("--at", "ref", metavar="REF", help="Name an earlier commit instead.")
@options.as_json
def create(name: str | None, volume: str | None, fork: str | None, ref: str | None, as_json: bool) -> None:
    """Commit, and give the commit a name: by default, the time.

    \b
    Example:  cbfs snapshot create before-refactoring
    """
    from appliance.mounts.publishing import commit_everything

    volume = place.find(volume, fork, is_released=True).head
    chosen = check_snapshot_name(time.strftime("%Y-%m-%dT%H.%M.%S") if name is None else name)
    home = ready_home()
    if ref is None:
        with sending(home, "Committing", volume):
            commit_everything(home, volume, None, "", say)
    record = with_history(home, volume, lambda history: history.create_snapshot(chosen, ref or LATEST))
    print_json(_describe_snapshot(record)) if as_json else click.echo(f"{record.name}: commit {record.commit_number}")


@snapshot.command("list")
@options.volume
@options.fork
@options.as_json
def list_snapshots(volume: str | None, fork: str | None, as_json: bool) -> None:
    """List snapshots, oldest first.

    \b
    Example:  cbfs snapshot list
    """
    volume = place.find(volume, fork, is_released=True).head
    records = with_history(ready_home(), volume, lambda history: history.snapshots())
    if as_json:
        print_json([_describe_snapshot(record) for record in records])
    else:
        print_table([(record.name, f"commit {record.commit_number}", local_time(record.time_ms)) for record in records])


@snapshot.command()
@click.argument("name")
@options.volume
@options.fork
@options.as_json
def delete(name: str, volume: str | None, fork: str | None, as_json: bool) -> None:
    """Delete a snapshot. The volume's files are not touched.

    \b
    Example:  cbfs snapshot delete before-refactoring
    """
    volume = place.find(volume, fork, is_released=True).head
    record = with_history(ready_home(), volume, lambda history: history.delete_snapshot(name))
    print_json(_describe_snapshot(record)) if as_json else say(f"Deleted the snapshot {record.name}.")


COMMANDS = (log, snapshot)
