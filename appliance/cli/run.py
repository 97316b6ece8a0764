"""`run`."""

from functools import partial

import click

from appliance.cli import options
from appliance.cli.output import say
from appliance.cli.session import home_with_proxies
from cbfs.errors import InvalidError
from cbfs.home.layout import Home


@click.command(context_settings={"allow_interspersed_args": False})
@options.secrets
@options.attach
@options.quota
@click.option("--no-mask", is_flag=True, help="Leave the values in the command's output.")
@click.argument("command", metavar="-- CMD...", nargs=-1, required=True)
def run(
    secrets: tuple[str, ...], attach: tuple[str, ...], quota: int | None, no_mask: bool, command: tuple[str, ...]
) -> int:
    """Run CMD with the keys in its environment, and with ${KEY} in place of each value in its output.

    The exit status is the command's. Attachments are mounted under a runner's token, and committed when it ends.

    \b
    Example:  cbfs run --secret OPENAI_API_KEY -- python agent.py
              cbfs run --attach workspace:reports/a:rw=out -- python agent.py out
    """
    from cbfs.home import secret_access
    from cbfs.jobs.attach_option import Attach
    from cbfs.secrets.references import by_key
    from cbfs_runner.command.foreground import run_child

    wanted = [Attach.parse(each, quota) for each in attach]
    if quota is not None and not wanted:
        raise InvalidError("--quota does nothing without --attach")
    home = home_with_proxies() if secrets or wanted else Home()
    released = secret_access.release(home, secrets) if secrets else {}
    values = {key: released[name] for key, name in by_key(secrets).items()}
    child = partial(run_child, command, values, masked={} if no_mask else values)
    if not wanted:
        return child()
    from appliance.mounts.run_attached import run_attached

    return run_attached(home, wanted, secrets, child, say)


COMMANDS = (run,)
