"""`mcp`."""

import click

from appliance.cli import options
from appliance.cli.session import home_with_proxies


def _variable_names(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> tuple[str, ...]:
    if any(not name or "=" in name for name in names):
        raise click.BadParameter("give only the name of a variable that is set here, not its value")
    if "CBFS_PASSPHRASE" in names:
        raise click.BadParameter("CBFS_PASSPHRASE unlocks every key, so no server is given it")
    return names


@click.command(context_settings={"allow_interspersed_args": False})
@options.secrets
@click.option(
    "--env",
    "passed",
    metavar="NAME",
    multiple=True,
    callback=_variable_names,
    help="Pass this variable on to the server too. May be repeated.",
)
@click.argument("server", metavar="-- SERVER...", nargs=-1, required=True)
def mcp(secrets: tuple[str, ...], passed: tuple[str, ...], server: tuple[str, ...]) -> int:
    """Wrap a stdio MCP server, so that it has the keys and its client never sees them.

    SERVER gets a clean environment plus the keys. ${KEY} in the arguments of a tool or a prompt becomes the value, and
    a value in anything that SERVER sends becomes ${KEY}. The exit status is the server's.

    \b
    Example:  cbfs mcp --secret GITHUB_TOKEN -- github-mcp-server stdio
    """
    from cbfs.home import secret_access
    from cbfs.secrets.references import by_key
    from cbfs_runner.mcp.wrapper import wrap_server

    released = secret_access.release(home_with_proxies(), secrets) if secrets else {}
    return wrap_server(server, {key: released[name] for key, name in by_key(secrets).items()}, passed)


COMMANDS = (mcp,)
