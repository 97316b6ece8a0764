"""`fork`: making, reviewing, merging and deleting forks."""

import shlex
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options, place, suggestions
from appliance.cli.output import local_time, print_json, print_listing, say
from appliance.cli.progress import sending, working
from appliance.cli.review_view import show, view_options
from appliance.cli.session import open_with_caches, ready_home, with_client
from cbfs.chain.names import LATEST, describe_head, head_name, split_head_name
from cbfs.errors import ConflictError, InvalidError
from cbfs.home.layout import Home
from cbfs.text import counted, printable

if TYPE_CHECKING:
    from cbfs.forks.forks import Fork, Forks
    from cbfs.forks.results import MergeResult, Resolution
    from cbfs.volume.client import Client

T = TypeVar("T")

_MAX_LISTED = 10

_name = click.argument("name", callback=options.fork_name, shell_complete=suggestions.forks)
_paths = click.argument("paths", metavar="[PATH]...", nargs=-1, shell_complete=suggestions.files)
_volume = options.volume_of_place


def _with_forks(home: Home, volume: str, work: "Callable[[Forks], Awaitable[T]]") -> T:
    import trio

    from appliance.mounts.fork_mounts import OPERATIONS
    from cbfs.forks.forks import Forks

    async def mounts(operation: str, *arguments: str) -> None:
        await trio.to_thread.run_sync(partial(OPERATIONS[operation], home, say, *arguments), abandon_on_cancel=True)

    async def run(client: "Client") -> T:
        return await work(Forks(await open_with_caches(home, client, volume), mounts=mounts))

    return with_client(home, run)


def _for_scripts(fields: dict[str, Any]) -> dict[str, Any]:
    fields["merged"] = fields.pop("is_merged")
    return fields | {"root": str(fields["root"])}


def _describe(fork: "Fork") -> dict[str, Any]:
    return _for_scripts(asdict(fork))


def _create(home: Home, here: place.Place, name: str, ref: str) -> dict[str, Any]:
    """The key agent makes the usual fork, because loading the library here would take most of the command's time."""
    from appliance.mounts.fork_mounts import publish

    if ref == LATEST:
        publish(home, say, here.head)
        # An earlier release's key agent lacks the operation. Any other such error is raised again below.
        with suppress(InvalidError):
            if made := home.key_agent.call("create_fork", head=here.head, name=name):
                return _for_scripts(made)
    return _describe(_with_forks(home, here.volume, lambda forks: forks.create(name, ref, parent=here.fork)))


@click.group()
def fork() -> None:
    """Copies of a volume that take no time and no space, to work in, review, and merge or drop.

    \b
    Example:  cbfs fork create try
              cbfs mount ~/try --fork try
              cbfs fork diff try
              cbfs fork merge try
    """


@fork.command()
@click.argument("name", callback=options.fork_name)
@click.option("--from", "ref", metavar="REF", help="Start from an earlier commit, snapshot or time.")
@_volume
@click.option(
    "--fork",
    "parent",
    metavar="PARENT",
    shell_complete=suggestions.forks,
    help="Fork this fork. By default the one that you are in; '' is the volume itself.",
)
@options.as_json
def create(name: str, ref: str | None, volume: str | None, parent: str | None, as_json: bool) -> None:
    """Commit what is unsent, then fork. The fork has everything, ignored files and .git too.

    A volume may have 256 forks, and forks of forks go 8 deep.

    \b
    Example:  cbfs fork create try --from "10m ago"
    """
    here, home = place.find(volume, parent), ready_home()
    if ref is None:
        # In a mount of an old commit, that commit is what the user sees.
        shown = here.mount_of()
        ref = str(shown.at_commit) if shown and shown.volume == here.head and shown.at_commit is not None else LATEST
    with sending(home, "Committing", here.head):
        made = _create(home, here, name, ref)
    if as_json:
        print_json(made)
    else:
        say(f"Made fork {name} from commit {made['origin']} of {describe_head(here.head)}.")
        say(f"To work in it: cbfs mount DIR --volume {here.volume} --fork {name}")


def _state(fork: "Fork") -> str:
    return "merged" if fork.is_merged else counted(fork.commit - fork.origin, "commit")


@fork.command("list")
@_volume
@options.as_json
def list_forks(volume: str | None, as_json: bool) -> None:
    """List the volume's forks, and where each is mounted on this machine.

    \b
    Example:  cbfs fork list
    """
    from appliance.mounts.publishing import live_mounts

    volume, home = place.find(volume, None).volume, ready_home()
    found, mounts = _with_forks(home, volume, lambda forks: forks.list()), live_mounts(home, volume, with_forks=True)
    paths = {each.name: [record.path for record in mounts if record.fork == each.name] for each in found}
    if not found and not as_json:
        say(f"Volume {volume} has no forks. `cbfs fork create NAME` makes one.")
        return
    rows = [
        (each.name, f"{each.parent or volume} at {each.origin}", _state(each), local_time(each.changed_at_ms))
        for each in found
    ]
    print_listing(
        [_describe(each) | {"mounts": paths[each.name]} for each in found],
        as_json,
        ("NAME", "FROM", "STATE", "CHANGED", "MOUNTED AT"),
        [(*row, ", ".join(paths[row[0]]) or "-") for row in rows],
    )


@fork.command()
@_name
@_paths
@_volume
@view_options
def diff(name: str, paths: tuple[str, ...], volume: str | None, **view: Any) -> None:
    """Show what the fork changed since it began or was last merged, as `git diff` would.

    Git's internals and ignored files are only counted. What would run unasked, such as a git hook, is always shown.

    \b
    Example:  cbfs fork diff try --stat
              cbfs fork diff try --patch | git apply
    """
    here = place.find(volume and split_head_name(volume)[0], name, paths)
    inside = [here.path(path) for path in paths]

    async def run(forks: "Forks") -> None:
        await show(await forks.diff(name, inside, everything=view["everything"]), **view)

    _with_forks(ready_home(), here.volume, run)


def _merge_options(target: str, source: str) -> options.Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        flags = (
            *(_name, _paths, _volume),
            click.option("--markers", is_flag=True, help="Mark conflicting lines, and keep both of any other file."),
            click.option("--ours", is_flag=True, help=f"Settle each conflict in favour of the {target}."),
            click.option("--theirs", is_flag=True, help=f"Settle each conflict in favour of the {source}."),
            click.option("--dry-run", is_flag=True, help="Say what would happen, and change no file."),
            *(options.message, options.as_json),
        )
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _resolution(flags: dict[str, Any]) -> "Resolution | None":
    known: tuple[Resolution, ...] = ("markers", "ours", "theirs")
    if len(chosen := [each for each in known if flags[each]]) > 1:
        raise InvalidError("give just one of --markers, --ours and --theirs")
    return chosen[0] if chosen else None


def _say_list(heading: str, lines: Sequence[object], *last: str) -> None:
    if lines or last:
        more = [f"and {len(lines) - _MAX_LISTED:,} more"] * (len(lines) > _MAX_LISTED)
        say("\n  ".join([heading, *(printable(str(line)) for line in lines[:_MAX_LISTED]), *more, *last]))


def _report(result: "MergeResult", name: str, volume: str, target: str, source: str, flags: dict[str, Any]) -> None:
    into, ignored = describe_head(target), [f"({counted(result.ignored, 'ignored path')})"] * bool(result.ignored)
    what = counted(len(result.changed) + result.ignored, "path")
    if not (result.changed or ignored):
        say(f"Nothing to bring into {into} from {describe_head(source)}.")
    elif flags["dry_run"]:
        _say_list(f"This would change {what} in {into}:", result.changed, *ignored)
    else:
        merged = f"Merged {describe_head(source)} into {into} as commit {result.commit}"
        _say_list(f"{merged}, which changes {what}:", result.changed, *ignored)
    _say_list("Warning: a program that still has one of these open must not write to it:", result.open_databases)
    settled = "Marked, or kept as two files" if flags["markers"] else "Settled"
    _say_list(f"{settled}:", result.conflicts)
    _say_list(f"Ignored files that both sides changed stay as they are in {into}:", result.passed_over)
    _say_list("Left out, because they would run unasked:", result.left_out)
    if result.left_out:
        path = shlex.quote(printable(f"/{result.left_out[0]}"))
        say(f"Read them with `cbfs fork diff`. To take one: cbfs fork merge {name} {path} --volume {volume}")
    for repository, ref, kept in result.kept_refs:
        say(f"In {printable(repository)}, commits that {printable(ref)} lacks are kept as {printable(kept)}.")
    if result.commit is not None:
        fork = shlex.quote(split_head_name(target)[1])
        say(f"To go back to before it: cbfs undo / --since {result.commit - 1} --volume {volume} --fork {fork}")


def _merge(name: str, paths: Sequence[str], volume: str | None, *, into_parent: bool, **flags: Any) -> int:
    from cbfs.forks.results import MergeConflictError

    here, home = place.find(volume and split_head_name(volume)[0], name, paths), ready_home()
    settings = {"resolve": _resolution(flags), "message": flags["message"], "dry_run": flags["dry_run"]}
    inside = [here.path(path) for path in paths]

    async def run(forks: "Forks") -> "tuple[MergeResult | MergeConflictError, str]":
        parent = next((each.parent for each in await forks.list() if each.name == name), None)
        try:
            return await (forks.merge if into_parent else forks.update)(name, inside, **settings), parent or ""
        except MergeConflictError as error:
            return error, parent or ""

    with working("Merging"):
        result, parent = _with_forks(home, here.volume, run)
    target, source = (head_name(here.volume, each) for each in ((parent, name) if into_parent else (name, parent)))
    if isinstance(result, MergeConflictError):
        if flags["as_json"]:
            print_json({"commit": None, "conflicts": [asdict(each) for each in result.conflicts]})
        ways = [
            "Name only other paths, or add one of these:",
            "--markers  marks the conflicts in the files",
            f"--ours     settles them for {describe_head(target)}",
            f"--theirs   settles them for {describe_head(source)}",
        ]
        update = f"cbfs fork update {name} --markers --volume {here.volume}"
        in_the_fork = f"\nTo settle them in the fork first: {update}" * into_parent
        raise ConflictError(f"{result}\n" + "\n  ".join(ways) + in_the_fork)
    if flags["as_json"]:
        refs = [dict(zip(("repository", "ref", "kept_as"), each, strict=True)) for each in result.kept_refs]
        print_json(asdict(result) | {"kept_refs": refs})
    else:
        _report(result, name, here.volume, target, source, flags)
    return 0


@fork.command()
@_merge_options("parent", "fork")
def merge(**arguments: Any) -> int:
    """Bring the fork's changes, or those under PATH, into its parent as one commit.

    Text that both changed is merged by line. On a conflict it exits 7 and changes nothing. Git hooks, git's config
    and other things that run unasked are left out unless you name them.

    \b
    Example:  cbfs fork merge try
              cbfs fork merge try src/parser.py --theirs
    """
    return _merge(into_parent=True, **arguments)


@fork.command()
@_merge_options("fork", "parent")
def update(**arguments: Any) -> int:
    """Bring the parent's changes, or those under PATH, into the fork as one commit.

    \b
    Example:  cbfs fork update try --markers
    """
    return _merge(into_parent=False, **arguments)


@fork.command()
@_name
@_volume
@click.option("-f", "--force", is_flag=True, help="Drop its unmerged changes and its snapshots too.")
@click.option("--dry-run", is_flag=True, help="Check whether it can be deleted, and leave it.")
@options.as_json
def delete(name: str, volume: str | None, force: bool, dry_run: bool, as_json: bool) -> None:
    """Delete a fork that is not mounted here and has no forks of its own.

    Its space stops counting at once, and the relays free it after a day.

    \b
    Example:  cbfs fork delete try --force
    """
    volume = place.find(volume, None).volume
    with working("Checking"):
        gone = _with_forks(ready_home(), volume, lambda forks: forks.delete(name, force=force, dry_run=dry_run))
    print_json(_describe(gone)) if as_json else say(f"{'Would delete' if dry_run else 'Deleted'} fork {name}.")


COMMANDS = (fork,)
