"""`diff`, and what other commands need to show a review as it does."""

from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, place, suggestions
from appliance.cli.history import with_history
from appliance.cli.output import print_json
from appliance.cli.review_text import LETTERS, summary
from appliance.cli.review_view import is_view_wanted, show, view_options
from appliance.cli.session import ready_home
from cbfs.chain.names import LATEST
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.history.changes import PathChange
    from cbfs.history.history import History

__all__ = ["COMMANDS", "show", "summary", "view_options"]


@click.command()
@click.argument("old", metavar="REF")
@click.argument("new", metavar="[REF]", required=False)
@options.volume
@options.fork
@click.option(
    "--path",
    "paths",
    metavar="P",
    multiple=True,
    shell_complete=suggestions.files,
    help="Only this file or directory. May be repeated.",
)
@click.option("--review", "is_review", is_flag=True, help="In a pipe, give the view that a terminal gets.")
@view_options
def diff(
    old: str,
    new: str | None,
    volume: str | None,
    fork: str | None,
    paths: tuple[str, ...],
    is_review: bool,
    **view: Any,
) -> None:
    """List the paths that differ between two commits, or between one and now.

    A is added, D removed, M modified, R renamed, T changed in type, and P changed in permissions.
    REF is a snapshot's name, a commit number, a root, HEAD~N, or a time such as '10m ago'.

    On a terminal, git's internals and ignored files are only counted. A pipe gets every path, and with --patch only
    the text, unless you add --review, --stat, --name-status, --all, --relative or --color always.

    \b
    Example:  cbfs diff before-refactoring --review --patch > changes.patch
    """
    from appliance.mounts.publishing import sync_mounts

    home = ready_home()
    here = place.find(volume, fork, paths, is_released=not paths)
    inside = [here.path(path) for path in paths]

    async def compare(history: "History") -> None:
        if is_review or is_view_wanted(view):
            review = await history.review(old, new or LATEST, inside, everything=view["everything"])
            await show(review, lists_by_default=True, **view)
        else:
            await _print_for_scripts(history, old, new or LATEST, inside, view["patch"], view["as_json"])

    if new is None:
        sync_mounts(home, here.head)
    with_history(home, here.head, compare)


async def _print_for_scripts(
    history: "History", old: str, new: str, paths: list[str], patch: bool, as_json: bool
) -> None:
    """Scripts depend on these bytes."""
    collected: list[dict[str, Any]] = []

    def report(change: "PathChange", text: bytes | None) -> None:
        if as_json:
            fields = {"change": change.kind.value, "path": change.path, "old_path": change.old_path}
            extra = {} if text is None else {"patch": text.decode(errors="surrogateescape")}
            collected.append(fields | {"is_directory": change.is_directory} | extra)
            return
        names = (printable(path) + "/" * change.is_directory for path in (change.old_path, change.path) if path)
        click.echo(f"{LETTERS[change.kind]}  {' -> '.join(names)}")
        if text:
            click.echo(text, nl=False)

    if patch:
        async for change, text in history.patch(old, new, paths):
            report(change, text)
    else:
        for change in await history.diff(old, new, paths):
            report(change, None)
    if as_json:
        print_json(collected)


COMMANDS = (diff,)
