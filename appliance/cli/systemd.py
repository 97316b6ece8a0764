"""`systemd install` and `uninstall`, and the helpers that mount(8) and umount(8) run."""

import os
from pathlib import Path

import click

from appliance.cli.output import say

_NEXT_STEPS = """
The key agent and the mounts run as {user}. Next:
  A mount:   put the keys' passphrase, if they have one, in /etc/cbfs/passphrase (mode 0600), then
             systemctl enable --now cbfs-agent cbfs-mount@mnt-workspace
  A server:  edit its file in /etc/cbfs, put the join string beside it as relay-1.join (mode 0600), then
             systemctl enable --now cbfs-relay@1    (or cbfs-proxy, or cbfs-ledger)"""

_root = click.option(
    "--root",
    metavar="DIR",
    default="/",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Work under DIR instead of /, as for a package or an image.",
)


@click.group()
def systemd() -> None:
    """Run servers, the key agent and mounts as system services.

    \b
    Example:  sudo cbfs systemd install
    """


@systemd.command()
@_root
@click.option("--user", metavar="NAME", help="Who runs the key agent and mounts. By default you, or sudo's caller.")
def install(root: Path, user: str | None) -> None:
    """Write the units, example configuration in /etc/cbfs, and the helpers for `mount -t fuse.cbfs`.

    Nothing is enabled or started, and no configuration is overwritten.

    \b
    Example:  sudo cbfs systemd install --user alice
    """
    import getpass

    from appliance.systemd import installation

    user = user or os.environ.get("SUDO_USER") or getpass.getuser()
    installation.install(root, user, say)
    say(_NEXT_STEPS.format(user=user))


@systemd.command()
@_root
def uninstall(root: Path) -> None:
    """Remove the units and the mount helpers. Configuration and data stay.

    \b
    Example:  sudo cbfs systemd uninstall
    """
    from appliance.systemd import installation

    installation.uninstall(root, say)
    say("The units are gone. /etc/cbfs and the servers' data in /var/lib/private are kept.")


# These two have the arguments and exit codes of mount(8), so click parses nothing.
_VERBATIM = {"ignore_unknown_options": True}


@click.command("mount-helper", hidden=True, context_settings=_VERBATIM)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def mount_helper(arguments: tuple[str, ...]) -> int:
    """What mount(8) runs for the type fuse.cbfs.

    \b
    Example:  cbfs mount-helper workspace /mnt/workspace -o ro,cache_size=2g
    """
    from appliance.systemd import mount_helper

    return mount_helper.mount(arguments, say)


@click.command("umount-helper", hidden=True, context_settings=_VERBATIM)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def umount_helper(arguments: tuple[str, ...]) -> int:
    """What umount(8) runs for the type fuse.cbfs.

    \b
    Example:  cbfs umount-helper /mnt/workspace
    """
    from appliance.systemd import mount_helper

    return mount_helper.unmount(arguments, say)


COMMANDS = (systemd, mount_helper, umount_helper)
