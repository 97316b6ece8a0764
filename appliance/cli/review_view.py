"""Printing a review in the form that the flags of `diff` and `fork diff` choose."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, place, suggestions
from appliance.cli.output import print_json, say
from appliance.cli.review_text import Style, as_fields, hidden_counts
from cbfs.text import counted, printable

if TYPE_CHECKING:
    from cbfs.review.review import Review


def _path_in_volume(_: click.Context, __: click.Parameter, given: str | None) -> str | None:
    return given and place.find(None, None, [given]).path(given)


_OPTIONS = (
    click.option("-p", "--patch", is_flag=True, help="Show the text of the changes."),
    click.option("--stat", is_flag=True, help="Show how many lines each file gains and loses."),
    click.option("--name-status", is_flag=True, help="Show a letter, a tab and the path of each change, as git does."),
    click.option("--all", "everything", is_flag=True, help="Include git's internals and ignored files."),
    click.option(
        "--relative",
        metavar="DIR",
        callback=_path_in_volume,
        shell_complete=suggestions.directories,
        help="Start a patch's paths here; / is the volume's root. By default, the git work tree of the changes.",
    ),
    click.option("--color", type=click.Choice(("auto", "always", "never")), default="auto", help="When to use colour."),
    click.option("--no-pager", is_flag=True, help="Write straight to the terminal."),
    options.as_json,
)


def view_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags that `show` takes. `everything` is also for whatever makes the review."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def is_view_wanted(flags: Mapping[str, Any]) -> bool:
    """For a command that also has an output for scripts, which a pipe gets unless a flag asks for more."""
    is_asked_for = flags["stat"] or flags["name_status"] or flags["everything"] or flags["relative"] is not None
    return is_asked_for or flags["color"] == "always" or sys.stdout.isatty()


async def show(
    review: "Review",
    *,
    stat: bool = False,
    patch: bool = False,
    name_status: bool = False,
    everything: bool = False,
    relative: str | None = None,
    color: str = "auto",
    no_pager: bool = False,
    as_json: bool = False,
    lists_by_default: bool = False,
) -> None:
    """Takes what `view_options` gives. `everything` has had its effect already, when the review was made.

    With no format chosen it shows the patch, or the listing if `lists_by_default`.
    """
    from appliance.cli.pager import paged
    from cbfs.manifest.paths import split_path

    is_terminal = sys.stdout.isatty()
    patch = patch or not (stat or name_status or as_json or lists_by_default)
    for_reading = (is_terminal or color == "always") and not as_json
    notes = [f"{printable(path)} is in neither tree." for path in review.unknown_paths]
    top = ""
    if patch:
        review = await review.by_file()
        top = await review.work_tree() if relative is None else os.fsdecode(b"/".join(split_path(relative)))
        notes += [f"Paths in the patch are relative to {printable(top)}/."] * bool(top and review.changes)
    if review.may_lack_renames:
        notes.append("Too many files came and went to find every one that was both renamed and edited.")
    hidden = [f"Not shown: {counts}. --all lists them."] if (counts := hidden_counts(review)) else []
    if as_json:
        print_json(await _documents(review, stat, top if patch else None, notes))
    else:
        has_colour = is_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
        style, omissions = Style(has_colour if color == "auto" else color == "always"), Counter[str | None]()
        # A program that reads a patch or names gets only those.
        has_closing_line = for_reading or not (patch or name_status)
        async with paged(not no_pager) as write:
            if name_status:
                await write(_encoded(style.name_status(change, for_reading) for change in review.changes))
            if stat:
                await write(_encoded(style.stat(await review.line_counts())))
            if not (name_status or stat or patch):
                await write(_encoded(map(style.listed, review.changes)))
            if patch:
                await write(b"\n" * bool((name_status or stat) and review.changes))
                async for each in review.patch(top, for_reading=for_reading):
                    await write(_encoded(style.patch(each)) if for_reading else each.text)
                    omissions[None if for_reading else each.omission] += 1
            if has_closing_line:
                await write(_encoded(hidden))
        notes += _omitted(omissions)
        if has_closing_line:
            hidden = []
        elif marked := [change for change in review.changes if change.warning]:
            more = f" (and {len(marked) - 1:,} more to look at)" * (len(marked) > 1)
            notes.append(f"Warning: {marked[0].warning}: {printable(marked[0].path)}{more}")
    for line in (*notes, *hidden):
        say(line)


async def _documents(review: "Review", stat: bool, top: str | None, notes: list[str]) -> list[dict[str, Any]]:
    documents = [as_fields(change) for change in review.changes]
    if stat:
        for document, count in zip(documents, await review.line_counts(), strict=True):
            document |= {"lines_added": count.added, "lines_removed": count.removed}
    if top is not None:
        patches = [each async for each in review.patch(top)]
        for document, each in zip(documents, patches, strict=True):
            document["patch"] = each.text.decode(errors="surrogateescape")
        notes += _omitted(Counter(each.omission for each in patches))
    return documents


def _omitted(omissions: Counter[str | None]) -> list[str]:
    return [
        f"Warning: `git apply` skips {counted(count, 'change')} that the patch has as comments ({reason})."
        for reason, count in omissions.items()
        if reason
    ]


def _encoded(lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode(sys.stdout.encoding, "backslashreplace")
