"""`run`."""

import click

from appliance.cli import options
from appliance.cli.session import home_with_proxies


@click.command(context_settings={"allow_interspersed_args": False})
@options.secrets
@click.option("--no-mask", is_flag=True, help="Leave the values in the command's output.")
@click.argument("command", metavar="-- CMD...", nargs=-1, required=True)
def run(secrets: tuple[str, ...], no_mask: bool, command: tuple[str, ...]) -> int:
    """Run CMD with the keys in its environment, and with ${KEY} in place of each value in its output.

    The exit status is the command's.

    \b
    Example:  cbfs run --secret OPENAI_API_KEY -- python agent.py
    """
    from appliance import secret_access
    from appliance.child.running import run_child
    from cbss_agent.references import by_key

    released = secret_access.release(home_with_proxies(), secrets) if secrets else {}
    values = {key: released[name] for key, name in by_key(secrets).items()}
    return run_child(command, values, masked={} if no_mask else values)


COMMANDS = (run,)
