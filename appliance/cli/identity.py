"""`login` and `auth`."""

import click

from appliance.cli import options
from appliance.cli.output import local_time, print_json, print_table, say
from appliance.cli.session import ready_home
from appliance.startup import ask
from cbfs.errors import AuthError
from cbfs.local.messages import Message


def _show(report: Message, as_json: bool) -> None:
    if as_json:
        print_json(report)
        return
    problem = f" ({report['problem']})" if "problem" in report else ""
    rows = [("Account", report["account"]), ("Delegation", report["state"] + problem)]
    if "key" in report:
        rows += [
            ("Key", report["key"]),
            ("Expires", f"{local_time(report['expires_at_ms'])}, and is renewed before then"),
        ]
    print_table(rows)


@click.command()
@options.as_json
def login(as_json: bool) -> None:
    """Unlock the keys, and make a new delegation if there is no valid one.

    \b
    Example:  CBFS_PASSPHRASE=... cbfs login
    """
    _show(ask(ready_home(), "agent", "login"), as_json)


@click.group()
def auth() -> None:
    """The wallet's delegation: the key that signs for it from day to day."""


@auth.command()
@options.as_json
def status(as_json: bool) -> int:
    """Show the account and its delegation. Exits non-zero unless the ledger accepts it.

    \b
    Example:  cbfs auth status
    """
    report = ask(ready_home(), "agent", "status")
    _show(report, as_json)
    return 0 if report["state"] == "valid" else AuthError.exit_code


@auth.command()
@options.as_json
def rotate(as_json: bool) -> None:
    """Replace the delegated key and revoke the old one. Mounts carry on.

    \b
    Example:  cbfs auth rotate
    """
    _show(ask(ready_home(), "agent", "rotate"), as_json)


@auth.command()
@click.argument("key", required=False)
@options.as_json
def revoke(key: str | None, as_json: bool) -> None:
    """Revoke this machine's delegated key, or KEY. Relays refuse it within 60 s.

    \b
    Example:  cbfs auth revoke
    """
    report = ask(ready_home(), "agent", "revoke", key=key)
    if as_json:
        print_json(report)
    else:
        say(f"Revoked {report['revoked']}." + " `cbfs login` makes a new delegation." * (report["state"] == "revoked"))


COMMANDS = (login, auth)
