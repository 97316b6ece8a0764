"""`mount`, `unmount`, `commit` and `pull`."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from appliance.cli import options, place, suggestions
from appliance.cli.history import with_history
from appliance.cli.output import print_json, say
from appliance.cli.progress import sending, working
from appliance.cli.session import ready_home, with_client
from cbfs.chain.names import head_name
from cbfs.errors import InvalidError, NotFoundError
from cbfs.home.layout import DEFAULT_VOLUME, Home
from cbfs.text import printable

if TYPE_CHECKING:
    from pathlib import Path

    from appliance.mounts.registry import MountRecord
    from appliance.processes.notify import Notifier
    from cbfs.volume.client import Client

_MIN_CACHE_SIZE = 8 * 2**20
_MIN_SYNC_INTERVAL = 1


@click.command()
@click.argument("directory", metavar="DIR", shell_complete=suggestions.directories)
@options.volume
@options.fork
@click.option("--foreground", is_flag=True, help="Stay attached and log to the terminal. Ctrl-C commits and unmounts.")
@click.option("--read-only", is_flag=True, help="Refuse writes, and follow what others commit.")
@click.option("--at", "ref", metavar="REF", help="Show the volume as it was at a snapshot, commit or time. Read-only.")
@click.option("--prefix", metavar="PATH", default="", help="Show only this directory of the volume.")
@options.directory("--cache-dir", "Keep the cache here instead of under CBFS_HOME.")
@options.size("--cache-size", "The most that the cache may hold.", "10GiB", least=_MIN_CACHE_SIZE)
@options.duration(
    "--sync-interval", "How often to publish and to look for others' changes.", "5s", least=_MIN_SYNC_INTERVAL
)
@click.option("--allow-other", is_flag=True, help="Let other users in, subject to each file's permissions.")
@options.secrets
@click.option(
    "--resolve",
    metavar="GLOB",
    multiple=True,
    help="Also resolve these files, or with a leading ! leave them out. Always: .env, .env.* and *.env, less examples.",
)
def mount(
    directory: str, cache_dir: str | None, ref: str | None, fork: str | None, foreground: bool, **settings: Any
) -> None:
    """Mount a volume at DIR, creating DIR if needed.

    The first run also makes a wallet, an embedded cluster and the volume `workspace`.

    \b
    Example:  cbfs mount /mnt/workspace --secret OPENAI_API_KEY
    """
    from appliance.mounts import mounting
    from appliance.mounts.registry import MountRecord
    from mount.kernel.mountpoint import canonical

    settings["volume"] = _head_to_mount(canonical(directory), settings["volume"], fork)
    run_here = None
    if foreground:
        from appliance.processes.notify import Notifier

        run_here = partial(_run_in_foreground, Notifier.take_from_environment())
    if settings["resolve"]:
        from mount.secrets.globs import Globs

        Globs(settings["resolve"])
        if not settings["secrets"]:
            raise InvalidError("--resolve does nothing without a key; add --secret KEY")
    if ref is not None:
        number = with_history(ready_home(), settings["volume"], lambda history: history.resolve_kept(ref))
        settings |= {"at_commit": number, "read_only": True}
    cache = os.path.realpath(cache_dir) if cache_dir else ""
    wanted = MountRecord(Home(), str(canonical(directory)), cache_dir=cache, **settings)
    mounting.mount(wanted, say, foreground=run_here)


def _head_to_mount(path: "Path", volume: str | None, fork: str | None) -> str:
    """A fork's dead mount is replaced by that fork, or its programs would go on to write in the parent."""
    from appliance.mounts import registry

    if fork is not None:
        return place.find(volume, fork).head
    for record in registry.records(Home()):
        if record.fork and record.path == str(path) and volume in (None, record.volume_name) and not record.is_live():
            return record.volume
    return volume or DEFAULT_VOLUME


def _run_in_foreground(notifier: "Notifier", record: "MountRecord", ready: Callable[[], None]) -> None:
    from appliance.mounts.daemon import run
    from appliance.processes.supervisor import configure_process

    def announce() -> None:
        ready()
        notifier.ready(f"{record.volume} is mounted at {printable(record.path)}")

    configure_process()
    os.environ.pop("CBFS_PASSPHRASE", None)
    os.chdir("/")
    run(record.home, record.document(), announce, notifier)


@click.command()
@click.argument("directory", metavar="DIR", shell_complete=suggestions.directories)
@options.timeout
@click.option("--force", is_flag=True, help="Unmount even if programs are using it. They get errors from then on.")
def unmount(directory: str, timeout: float | None, force: bool) -> None:
    """Commit, then unmount. What could not be sent is named, and kept for next time.

    \b
    Example:  cbfs unmount /mnt/workspace
    """
    from appliance.mounts import mounting
    from mount.kernel.mountpoint import canonical

    path = canonical(directory)
    with sending(home := Home(), "Unmounting"):
        head = mounting.unmount(home, path, timeout, force=force, say=say)
    say(f"Unmounted {printable(path)}" + (f" at commit {head['commit']}." if head else "."))


def _mount_holding(home: Home, directory: str) -> "MountRecord":
    from appliance.mounts import registry
    from mount.kernel.mountpoint import canonical

    record = registry.holding(home, canonical(directory))
    if record is None:
        raise NotFoundError(f"{printable(directory)} is not in a cbfs mount; `cbfs status` lists the mounts")
    return record


def _chosen_volume(home: Home, directory: str | None, volume: str | None, fork: str | None) -> str:
    if not directory:
        return place.find(volume, fork, is_released=True).head
    record = _mount_holding(home, directory)
    named = head_name(record.volume if volume in (None, record.volume_name) else volume or "", fork)
    if named != record.volume:
        raise InvalidError(f"{printable(directory)} is a mount of {record.volume}, not of {named}")
    return named


@click.command()
@click.argument("directory", metavar="[DIR]", shell_complete=suggestions.directories, required=False)
@options.volume_of_place
@options.fork
@options.message
@options.timeout
@options.as_json
def commit(
    directory: str | None, volume: str | None, fork: str | None, message: str, timeout: float | None, as_json: bool
) -> None:
    """Publish staged puts and this machine's unsent changes, and print the root.

    \b
    Example:  cbfs commit -m "before the refactoring"
    """
    from appliance.mounts.publishing import commit_everything, sync_mounts

    name, home = _chosen_volume(Home(), directory, volume, fork), ready_home()

    async def record_message(client: "Client") -> dict[str, Any]:
        head = await (await client.open(name)).commit(message)
        return {"commit": head.number, "root": str(head.root)}

    with sending(home, "Committing", name):
        head = commit_everything(home, name, timeout, message, say) or with_client(home, record_message)
        sync_mounts(home, name)
    print_json(head) if as_json else click.echo(head["root"])


@click.command()
@click.argument("directory", metavar="[DIR]", shell_complete=suggestions.directories, required=False)
@options.volume_of_place
@options.fork
@options.timeout
@options.as_json
def pull(directory: str | None, volume: str | None, fork: str | None, timeout: float | None, as_json: bool) -> None:
    """Return once the mount at DIR, or every mount of the volume, shows the latest root.

    \b
    Example:  cbfs pull /mnt/workspace
    """
    from appliance.mounts.publishing import answer_timeout, live_mounts

    name, home = _chosen_volume(Home(), directory, volume, fork), ready_home()
    mounts = [
        record for record in live_mounts(home, name) if not directory or record == _mount_holding(home, directory)
    ]
    if not mounts:
        raise NotFoundError(f"volume {name} is not mounted here; `cbfs mount DIR` mounts it")
    with working("Pulling"):
        heads = [record.daemon.call("pull", answer_timeout(timeout), timeout=timeout) for record in mounts]
    print_json(heads[-1]) if as_json else click.echo(heads[-1]["root"])


COMMANDS = (mount, unmount, commit, pull)
