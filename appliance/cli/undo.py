"""`undo` and `restore`."""

import os
import shlex
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, place
from appliance.cli.history import with_history
from appliance.cli.output import print_json, report_commit, say
from appliance.cli.progress import sending
from appliance.cli.session import ready_home
from cbfs.chain.names import LATEST, describe_head
from cbfs.errors import InvalidError
from cbfs.home.layout import Home
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.history.changes import PathChange
    from cbfs.history.history import History, Undone
    from cbfs.volume.volume import Committed

_dry_run = click.option("--dry-run", is_flag=True, help="List what would change, and change no file.")


@click.command()
@click.argument("path", required=False)
@click.option("--since", metavar="WHEN", help="Take back all changes since a REF, or in the last 10m, 2h and so on.")
@_dry_run
@options.volume_of_place
@options.fork
@options.message
@options.as_json
def undo(
    path: str | None,
    since: str | None,
    dry_run: bool,
    volume: str | None,
    fork: str | None,
    message: str,
    as_json: bool,
) -> None:
    """Take back the last burst of changes under PATH, by default the working directory.

    A pause of 30 s ends a burst, and a merge, a restore or an undo is a burst of its own. So a
    second undo puts things back; to go further back, use --since. Files that come back get the
    present time, so that build tools notice them. Outside a mount, PATH is from the volume's root.

    \b
    Example:  cbfs undo src --since 10m
    """
    from appliance.mounts import publishing

    if path == "":
        raise InvalidError("PATH is empty; give . for the working directory, or / for everything")
    here, home = place.find(volume, fork, [path] if path else []), ready_home()
    inside, keep_directory = _from_root(here.path(path or ".")), here.is_in_use(path or ".")
    if inside == "/" and not (here.mount_of(path or ".") or os.path.isabs(path or ".") or volume or fork is not None):
        raise InvalidError("the working directory is not in a mount; give a PATH in the volume, or / for everything")
    # HEAD~1 means what `cbfs log` showed, so it is looked up before anything more is committed.
    number = None if since is None else with_history(home, here.head, lambda history: history.resolve_since(since))

    async def take_back(history: "History") -> tuple["Undone", int, str]:
        undone = await history.undo(
            inside, since=number, dry_run=dry_run, keep_directory=keep_directory, message=message
        )
        before = await _before(history, undone.committed) if undone.committed else 0
        if as_json or not undone.changes:
            return undone, before, ""
        return undone, before, await _summary(history, undone.until, undone.since, inside, is_complete=dry_run)

    with sending(home, "Undoing", here.head):
        publishing.commit_everything(home, here.head, None, "", say)
        undone, before, summary = with_history(home, here.head, take_back)
        publishing.show_in_mounts(home, here.head, say)
    if as_json:
        print_json(_describe(undone, inside))
    elif summary:
        click.echo(summary)
    _say_what_was_undone(undone, here, inside, before)


async def _before(history: "History", head: "Committed") -> int:
    return await history.timeline.valid_at(head.number - 1)


def _from_root(path: str) -> str:
    """In this form, a path means the same from every working directory."""
    from cbfs.manifest.paths import split_path

    return "/" + os.fsdecode(b"/".join(split_path(path)))


async def _summary(history: "History", now: int | str, then: int, path: str, *, is_complete: bool) -> str:
    from appliance.cli.review_text import summary

    review = await history.review(now, then, [path])
    return summary(review, len(review.changes)) if is_complete else summary(review)


def _describe(undone: "Undone", path: str) -> dict[str, Any]:
    head = undone.committed
    return {
        "commit": head and head.number,
        "root": head and str(head.root),
        "path": path,
        "since": undone.since,
        "reached_expired": undone.reached_expired,
        "reached_origin": undone.reached_origin,
        "changes": _describe_changes(undone.changes),
    }


def _describe_changes(changes: Iterable["PathChange"]) -> list[dict[str, Any]]:
    return [
        {"change": each.kind.value, "path": each.path, "old_path": each.old_path, "is_directory": each.is_directory}
        for each in changes
    ]


def _what(here: place.Place, path: str) -> str:
    return f"{printable(path[1:]) or 'everything'} in {describe_head(here.head)}"


def _undo_command(here: place.Place, path: str, since: int) -> str:
    return f"cbfs undo {shlex.quote(path)} --since {since} {here.flags()}"


def _say_what_was_undone(undone: "Undone", here: place.Place, path: str, before: int) -> None:
    what = _what(here, path)
    if undone.committed:
        say(f"Committed {undone.committed.number}: {what} is as it was at commit {undone.since}.")
        say("To go further back, give --since a time such as 10m, or a commit from `cbfs log`.")
        say(f"To undo this: {_undo_command(here, path, before)}")
    elif undone.changes:
        say(f"This would put {what} back as it was at commit {undone.since}. No file was changed.")
    else:
        say(f"Nothing to undo for {what}.")
    if undone.reached_expired:
        say("Earlier history has expired. `cbfs snapshot list` shows what is kept of it.")
    if undone.reached_origin:
        say(f"The fork was made at commit {undone.since}, and `undo` stops there; `cbfs restore` goes further back.")


@click.command()
@click.argument("ref")
@click.argument("path", required=False)
@click.option("--touch", is_flag=True, help="Give files that change the present time, so that build tools notice.")
@_dry_run
@options.volume_of_place
@options.fork
@options.message
@options.as_json
def restore(
    ref: str,
    path: str | None,
    touch: bool,
    dry_run: bool,
    volume: str | None,
    fork: str | None,
    message: str,
    as_json: bool,
) -> None:
    """Put the whole tree, or PATH, back as it was at REF.

    Unsent changes are committed first and the restore is a new commit, so nothing is lost by it.
    A PATH that leads into a mount, as any does when you are in one, means that place. Any other is
    from the volume's root. REF may be a time, such as '10m ago' or 14:05.

    \b
    Example:  cbfs restore 41 project/src
    """
    from appliance.mounts import publishing

    if path == "":
        raise InvalidError("PATH is empty; leave it out to restore everything")
    home = ready_home()
    here = place.find(volume, fork, [path] if path else [], is_released=not path)
    inside = _from_root(here.path(path) if path else "")
    # HEAD~1 means what `cbfs log` showed, so it is looked up before anything more is committed.
    number = with_history(home, here.head, lambda history: history.resolve(ref))
    if path is None and _is_in_subfolder(here):
        say(f"Note: this is the whole volume. `cbfs restore {shlex.quote(ref)} .` restores only this folder.")

    async def put_back(history: "History") -> tuple["Committed", int]:
        head = await history.restore(number, inside, message=message, touch=touch)
        return head, await _before(history, head)

    with sending(home, "Restoring", here.head):
        publishing.commit_everything(home, here.head, None, "", say)
        if not dry_run:
            head, before = with_history(home, here.head, put_back)
            publishing.show_in_mounts(home, here.head, say)
    if dry_run:
        _preview_restore(home, here, number, inside, as_json)
        return
    report_commit(head, as_json)
    # `restore` would refuse a path that was missing before, and would bring back times that hide the change.
    back = _undo_command(here, inside, before) if touch or inside != "/" else f"cbfs restore {before} {here.flags()}"
    say(f"Restored {_what(here, inside)}. To undo this: {back}")


def _preview_restore(home: Home, here: place.Place, number: int, path: str, as_json: bool) -> None:
    async def preview(history: "History") -> None:
        # This also refuses what the restore itself would refuse.
        changes = await history.preview_restore(number, path)
        if as_json:
            print_json({"changes": _describe_changes(changes)})
        else:
            click.echo(await _summary(history, LATEST, number, path, is_complete=True))

    with_history(home, here.head, preview)
    say(f"This would restore {_what(here, path)} from commit {number}. No file was changed.")


def _is_in_subfolder(here: place.Place) -> bool:
    around = place.find(None, None)
    return around.head == here.head and around.mount_of() is not None and _from_root(around.path(".")) != "/"


COMMANDS = (undo, restore)
