"""`agent serve`."""

import click

from cbfs.home.layout import Home


@click.group()
def agent() -> None:
    """The key agent, which other commands start when they need it.

    \b
    Example:  cbfs agent serve
    """


@agent.command()
def serve() -> None:
    """Run the key agent in the foreground, as systemd does, with the embedded cluster if this home has one.

    It replaces a key agent that a command started. The passphrase comes from CBFS_PASSPHRASE, the file
    that CBFS_PASSPHRASE_FILE names, or the systemd credential `passphrase`.

    \b
    Example:  CBFS_PASSPHRASE_FILE=/etc/cbfs/passphrase cbfs agent serve
    """
    from appliance.systemd.agent import serve

    serve(Home())


COMMANDS = (agent,)
