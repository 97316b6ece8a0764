"""`put`, `get`, `ls` and `rm`: a volume's files without a mount."""

import os
import stat
import sys
from typing import TYPE_CHECKING

import click

from appliance.cli import options, place, suggestions
from appliance.cli.output import local_time, print_json, print_table, report_commit, say
from appliance.cli.progress import is_drawn, shown, working
from appliance.cli.session import ready_home, with_client
from appliance.cli.transfers import Fetching, Storing
from cbfs.errors import InvalidError, NotFoundError
from cbfs.text import counted, printable

if TYPE_CHECKING:
    from cbfs.volume.client import Client
    from cbfs.volume.importer import Importer
    from cbfs.volume.volume import Committed, Entry, Volume

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_at = click.option("--at", "ref", metavar="REF", help="As it was at a snapshot, a commit, or a time such as '10m ago'.")


async def _open_to_read(client: "Client", volume: str, ref: str | None, path: str) -> "Volume":
    if ref is None:
        return await client.open(volume, read_only=True)
    opened = await (await client.history(volume)).open(ref)
    if not await opened.exists(path):
        raise NotFoundError(
            f"{printable(path)} is not in commit {opened.head.number}; `cbfs log PATH` shows its changes"
        )
    return opened


@click.command()
@click.argument("local", shell_complete=suggestions.files)
@click.argument("path", required=False)
@options.volume
@options.fork
@click.option("--no-commit", is_flag=True, help="Keep it on this machine until `cbfs commit`.")
@options.message
@options.as_json
def put(
    local: str, path: str | None, volume: str | None, fork: str | None, no_commit: bool, message: str, as_json: bool
) -> None:
    """Store a file or a tree, or standard input if LOCAL is -.

    PATH is the name that it gets; by default it keeps its own. A PATH that ends in / puts it inside.

    \b
    Example:  cbfs put ./src project/src
    """
    from appliance.mounts import publishing
    from cbfs.manifest.paths import split_path
    from cbfs.volume.sources import source_chunks

    here = place.find(volume, fork, [path] if path else [], is_released=True)
    volume, target = here.head, here.path("./" if path is None else path)
    if local == "-" and (not split_path(target) or target.endswith("/")):
        raise InvalidError("standard input has no name; give the PATH to store it at")
    if local != "-" and not os.path.exists(local):
        raise NotFoundError(f"{printable(local)} does not exist on this machine")
    if no_commit and message:
        raise InvalidError("a message belongs to a commit; give it to `cbfs commit -m`")
    home = ready_home()

    def stage(importer: "Importer") -> None:
        if local == "-":
            importer.put_stream(split_path(target), source_chunks(sys.stdin.buffer), None, None)
        else:
            importer.put_path(target, os.fsencode(local))

    async def store(client: "Client") -> "Committed":
        opened = await client.open(volume)
        storing.follow(opened.repository.store)
        if local == "-":
            await opened.put(target, sys.stdin.buffer, progress=storing.advance)
        else:
            await opened.upload(local, target, progress=storing.advance)
        head = await opened.commit(message)
        publishing.warn_of_degraded_objects(len(opened.repository.store.degraded), say)
        return head

    storing = Storing(None if local == "-" else local)
    with shown("Storing", storing.count):
        if no_commit:
            publishing.stage(home, volume, stage, storing.advance)
            head = None
        else:
            publishing.publish_staged(home, volume, None, "", say)
            head = with_client(home, store)
    if head:
        publishing.sync_mounts(home, volume)
        report_commit(head, as_json)
    else:
        print_json({"staged": True}) if as_json else say("Staged. `cbfs commit` publishes it.")


@click.command()
@click.argument("path")
@click.argument("local", shell_complete=suggestions.files, required=False)
@options.volume
@options.fork
@_at
def get(path: str, local: str | None, volume: str | None, fork: str | None, ref: str | None) -> None:
    """Fetch a committed file or tree, to standard output if LOCAL is -.

    \b
    Example:  cbfs get project/notes.md -
    """

    here = place.find(volume, fork, [path], is_released=ref is None)
    volume, path = here.head, here.path(path)

    async def fetch(client: "Client") -> int:
        opened = await _open_to_read(client, volume, ref, path)
        if local == "-":
            async for chunk in opened.stream(path):
                sys.stdout.buffer.write(chunk)
        else:
            entry, target = await opened.stat(path), local or "./"
            if target.endswith("/") or (os.path.isdir(target) and not entry.is_directory):
                os.makedirs(target, exist_ok=True)
                target = os.path.join(target, os.path.basename(entry.path))
            entries = await opened.list(path, recursive=True) if entry.is_directory and is_drawn() else [entry]
            fetching = Fetching(client.pool, sum(each.size for each in entries if stat.S_ISREG(each.mode)))
            with shown("Fetching", fetching.count):
                await opened.download(path, target, progress=fetching.advance)
        return opened.repository.store.traffic.damaged_shards

    if damaged := with_client(ready_home(), fetch):
        say(f"Warning: read around {counted(damaged, 'missing or damaged shard')}; run `cbfs verify --repair`.")


@click.command()
@click.argument("path", default="")
@options.volume
@options.fork
@_at
@click.option("-l", "--long", is_flag=True, help="Show modes, sizes and times.")
@click.option("-R", "-r", "--recursive", is_flag=True, help="List everything below, by its whole path.")
@options.as_json
def ls(
    path: str, volume: str | None, fork: str | None, ref: str | None, long: bool, recursive: bool, as_json: bool
) -> None:
    """List what is committed in a directory of the volume.

    \b
    Example:  cbfs ls -l project
    """

    here = place.find(volume, fork, [path], is_released=ref is None)
    volume, path = here.head, here.path(path)

    async def fetch(client: "Client") -> "list[Entry]":
        return await (await _open_to_read(client, volume, ref, path)).list(path, recursive=recursive)

    entries = with_client(ready_home(), fetch)
    if as_json:
        print_json([_describe(entry) for entry in entries])
        return
    names = [
        printable(entry.path if recursive else os.path.basename(entry.path)) + "/" * entry.is_directory
        for entry in entries
    ]
    details = (
        (stat.filemode(entry.mode), f"{entry.size:>12}", local_time(entry.mtime_ns // 10**6)) for entry in entries
    )
    print_table([(*detail, name) if long else (name,) for detail, name in zip(details, names, strict=True)])


def _describe(entry: "Entry") -> dict[str, object]:
    return {
        "name": os.path.basename(entry.path),
        "path": entry.path,
        "type": _TYPES.get(stat.S_IFMT(entry.mode), "special"),
        "size": entry.size,
        "mode": stat.S_IMODE(entry.mode),
        "mtime_ns": entry.mtime_ns,
        "uid": entry.uid,
        "gid": entry.gid,
    }


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@options.volume
@options.fork
@click.option("-r", "-R", "--recursive", is_flag=True, help="Remove a directory with all that it holds.")
@options.message
@options.as_json
def rm(
    paths: tuple[str, ...], volume: str | None, fork: str | None, recursive: bool, message: str, as_json: bool
) -> None:
    """Remove files from the volume, and commit.

    \b
    Example:  cbfs rm -r project/build
    """
    from appliance.mounts import publishing

    here = place.find(volume, fork, paths, is_released=True)
    volume, paths = here.head, tuple(map(here.path, paths))

    async def remove(client: "Client") -> "Committed":
        opened = await client.open(volume)
        for path in paths:
            await opened.remove(path, recursive=recursive)
        return await opened.commit(message)

    home = ready_home()
    with working("Removing"):
        publishing.publish_staged(home, volume, None, "", say)
        head = with_client(home, remove)
        publishing.sync_mounts(home, volume)
    report_commit(head, as_json)


COMMANDS = (put, get, ls, rm)
