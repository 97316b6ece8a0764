"""`login` and `auth`."""

import os

import click

from appliance.cli import options, suggestions
from appliance.cli.output import local_time, print_json, print_table, say
from appliance.cli.session import ready_home
from cbfs.errors import AuthError
from cbfs.home.layout import Home
from cbfs.local.messages import Message

_MAX_INVITATION_SIZE = 2**16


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
    if "balance" in report:
        rows.append(("Balance", f"{report['balance']} CBY"))
    print_table(rows)


@click.command()
@options.as_json
def login(as_json: bool) -> None:
    """Unlock the keys, and make a new delegation if there is no valid one.

    \b
    Example:  CBFS_PASSPHRASE=... cbfs login
    """
    _show(ready_home().key_agent.call("login"), as_json)


@click.group()
def auth() -> None:
    """The wallet's delegation: the key that signs for it from day to day.

    \b
    Example:  cbfs auth status
    """


@auth.command()
@options.as_json
def status(as_json: bool) -> int:
    """Show the account and its delegation. Exits non-zero unless the ledger accepts it.

    \b
    Example:  cbfs auth status
    """
    report = ready_home().key_agent.call("status")
    _show(report, as_json)
    return 0 if report["state"] == "valid" else AuthError.exit_code


@auth.command()
@options.as_json
def rotate(as_json: bool) -> None:
    """Replace the delegated key and revoke the old one. Mounts carry on.

    \b
    Example:  cbfs auth rotate
    """
    _show(ready_home().key_agent.call("rotate"), as_json)


@auth.command()
@click.argument("key", required=False)
@options.as_json
def revoke(key: str | None, as_json: bool) -> None:
    """Revoke this machine's delegated key, or KEY. Relays refuse it within 60 s.

    \b
    Example:  cbfs auth revoke
    """
    report = ready_home().key_agent.call("revoke", key=key)
    if as_json:
        print_json(report)
    else:
        say(f"Revoked {report['revoked']}." + " `cbfs login` makes a new delegation." * (report["state"] == "revoked"))


@auth.command("export")
def export_account() -> None:
    """Print the string with which a second computer joins as this account. It holds the wallet: keep it secret.

    \b
    Example:  cbfs auth export | ssh other cbfs auth import
    """
    from appliance.cli.ledger import print_invitation
    from appliance.home.joining import export_account

    print_invitation(export_account(Home(), say))


@auth.command("import")
@click.argument("source", metavar="[STRING|FILE]", shell_complete=suggestions.files, default="-")
@options.as_json
def import_account(source: str, as_json: bool) -> None:
    """Join a cluster: as the account that `auth export` gave, or as a new one with what `invite` gave.

    \b
    Example:  cbfs auth import < invitation
    """
    from appliance.cluster.invitations import Invitation
    from appliance.home.joining import join

    if source.startswith("cbfs-") and not os.path.exists(source):
        say("Warning: a string on the command line shows in `ps` and in your shell's history; pipe it in instead.")
        text = source
    else:
        with click.open_file(source, "rb") as file:
            text = file.read(_MAX_INVITATION_SIZE).replace(b"\0", b"").decode("ascii", errors="ignore")
    home = Home()
    join(home, Invitation.parse(text), say)
    _show(home.key_agent.call("status"), as_json)


COMMANDS = (login, auth)
