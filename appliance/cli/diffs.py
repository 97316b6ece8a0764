"""`diff`."""

import sys
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, place
from appliance.cli.history import with_history
from appliance.cli.output import print_json
from appliance.cli.session import ready_home
from cbfs.chain.names import LATEST
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.history.changes import PathChange
    from cbfs.history.history import History

_LETTERS = {"added": "A", "removed": "D", "modified": "M", "renamed": "R", "metadata": "P"}


@click.command()
@click.argument("old", metavar="REF")
@click.argument("new", metavar="[REF]", required=False)
@options.volume
@options.fork
@click.option("-p", "--patch", is_flag=True, help="Show the changes to text files as a unified diff.")
@options.as_json
def diff(old: str, new: str | None, volume: str | None, fork: str | None, patch: bool, as_json: bool) -> None:
    """List the paths that differ between two commits, or between one and now.

    A is added, D removed, M modified, R renamed, and P changed in permissions, owner or attributes.
    REF is a snapshot's name, a commit number, a root, or HEAD~N.

    \b
    Example:  cbfs diff before-refactoring --patch
    """
    from appliance.mounts.publishing import sync_mounts

    volume = place.find(volume, fork, is_released=True).head
    collected: list[dict[str, Any]] = []

    def show(change: "PathChange", text: bytes | None) -> None:
        if as_json:
            fields = {"change": change.kind.value, "path": change.path, "old_path": change.old_path}
            extra = {} if text is None else {"patch": text.decode(errors="surrogateescape")}
            collected.append(fields | {"is_directory": change.is_directory} | extra)
            return
        names = (printable(path) + "/" * change.is_directory for path in (change.old_path, change.path) if path)
        click.echo(f"{_LETTERS[change.kind]}  {' -> '.join(names)}")
        if text:
            click.echo(_escaped(text) if sys.stdout.isatty() else text, nl=False)

    async def compare(history: "History") -> None:
        if patch:
            async for change, text in history.patch(old, new or LATEST):
                show(change, text)
        else:
            for change in await history.diff(old, new or LATEST):
                show(change, None)

    home = ready_home()
    if new is None:
        sync_mounts(home, volume)
    with_history(home, volume, compare)
    if as_json:
        print_json(collected)


def _escaped(text: bytes) -> str:
    return "\n".join(printable(line.expandtabs()) for line in text.split(b"\n"))


COMMANDS = (diff,)
