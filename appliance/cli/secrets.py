"""`secrets`."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options, suggestions
from appliance.cli.output import local_time, print_json, print_listing, print_table, say
from appliance.cli.progress import working
from appliance.cli.session import home_with_proxies, with_client
from cbfs.errors import InvalidError
from cbfs.text import counted, printable

if TYPE_CHECKING:
    from cbfs.chain.secrets.records import Policy
    from cbfs.home.layout import Home
    from cbfs.secrets.client import Secrets

T = TypeVar("T")


def _checked_key(_: click.Context, __: click.Parameter, key: str | None) -> str | None:
    from cbfs.secrets.placeholders import check_key_name

    return None if key is None else check_key_name(key)


_key = click.argument("key", callback=_checked_key)
_optional_key = click.argument("key", required=False, callback=_checked_key)


def with_secrets(work: "Callable[[Secrets], Awaitable[T]]", *, changes: bool = False, home: "Home | None" = None) -> T:
    from cbfs.home.secret_access import refresh_secrets
    from cbfs.secrets.client import Secrets

    home = home or home_with_proxies()
    result = with_client(home, lambda client: work(Secrets(client)))
    if changes:
        refresh_secrets(home)
    return result


@click.group()
def secrets() -> None:
    """Keep values with the threshold committee, so that files hold only ${KEY}.

    \b
    Example:  cbfs secrets import .env --rewrite
    """


@secrets.command("set")
@_key
@click.argument("value", required=False)
@options.file("--from-file", "Take the value from this file, byte for byte.")
@click.option("--committee-override", is_flag=True, help="Give this version a release key of its own.")
@click.option("--threshold", metavar="T/N", help="That key's committee: T of N proxies. The default is 4/5.")
@click.option("--proxy", "chosen", metavar="ID", multiple=True, help="Have this proxy in that committee.")
@options.as_json
def set_secret(
    key: str,
    value: str | None,
    from_file: str | None,
    committee_override: bool,
    threshold: str | None,
    chosen: tuple[str, ...],
    as_json: bool,
) -> None:
    """Store a new version of KEY. The value comes from standard input, a hidden prompt or a file.

    One final newline of a single line of input is dropped.

    \b
    Example:  cbfs secrets set OPENAI_API_KEY
    """
    from appliance.cli.proxies import proxy_ids
    from appliance.cli.secret_input import read_value
    from cbfs.chain.secrets.records import OwnCommittee
    from cbfs.crypto.memory import forbid_core_dumps
    from cbfs.secrets.client import check_value

    forbid_core_dumps()
    needed, _, size = (threshold or "4/5").partition("/")
    if not all(part.isascii() and part.isdecimal() and int(part) < 256 for part in (needed, size)):
        raise InvalidError("--threshold takes T/N, such as 5/9")
    content = read_value(key, value, from_file)
    check_value(key, content)

    async def store(own: "Secrets") -> int:
        if not (committee_override or threshold or chosen):
            return await own.set(key, content)
        committee = OwnCommittee(int(needed), int(size), await proxy_ids(own.chain, chosen))
        return await own.set(key, content, committee=committee)

    version = with_secrets(store, changes=True)
    print_json({"key": key, "version": version}) if as_json else say(f"Stored version {version} of {key}.")


@secrets.command("import")
@click.argument("file", metavar="FILE", shell_complete=suggestions.files)
@click.option("--rewrite", is_flag=True, help="Then put ${KEY} in the file in place of each value.")
@click.option("--only", metavar="KEY", multiple=True, help="Import just this key. May be repeated.")
@options.as_json
def import_file(file: str, rewrite: bool, only: tuple[str, ...], as_json: bool) -> None:
    """Store every value of a .env file, or none of them. A value that is stored already is left as it is.

    \b
    Example:  cbfs secrets import .env --rewrite
    """
    from appliance.home.env_import import EnvImport
    from cbfs.crypto.memory import forbid_core_dumps

    forbid_core_dumps()
    importing = EnvImport(file, only, rewrite=rewrite)
    home = home_with_proxies()
    with working("Importing"):
        report = with_secrets(lambda own: importing.run(home, own), changes=True, home=home)
    if as_json:
        print_json({name: getattr(report, name) for name in ("imported", "unchanged", "skipped", "rewritten")})
        return
    for key, reason in report.skipped.items():
        say(f"Skipped {key}: {reason}.")
    unchanged = f" Unchanged: {', '.join(report.unchanged)}." if report.unchanged else ""
    names = f": {', '.join(report.imported)}" if report.imported else ""
    say(f"Imported {counted(len(report.imported), 'secret')}{names}.{unchanged}")
    if report.rewritten:
        say(f"{printable(file)} now holds placeholders; `cbfs mount DIR --secret KEY` shows a key's value in it.")
    for warning in report.warnings:
        say(f"Warning: {warning}")


def _policy_fields(policy: "Policy") -> dict[str, Any]:
    actors = None if policy.actors is None else [str(actor) for actor in policy.actors]
    return {"actors": actors, "tee_required": policy.tee_required, "hosts": policy.hosts}


@secrets.command("list")
@options.as_json
def list_secrets(as_json: bool) -> None:
    """List your keys. No command prints a value.

    \b
    Example:  cbfs secrets list
    """
    rows = [
        {
            "key": key,
            "version": secret.active_versions[-1],
            "versions": len(secret.active_versions),
            "updated_at_ms": secret.updated_at_ms,
            **_policy_fields(secret.policy),
        }
        for key, secret in with_secrets(lambda own: own.list()).items()
    ]
    shown = [(row["key"], row["version"], local_time(row["updated_at_ms"])) for row in rows]
    print_listing(rows, as_json, ("KEY", "VERSION", "CHANGED"), shown)


@secrets.command()
@_key
@options.as_json
def versions(key: str, as_json: bool) -> None:
    """List the versions of KEY. The newest active one is what is released.

    \b
    Example:  cbfs secrets versions OPENAI_API_KEY
    """
    from cbfs.chain.secrets.committees import SecretScope

    rows: list[dict[str, Any]] = [
        {
            "version": each.version,
            "state": each.state.name.lower(),
            "committee": "own" if isinstance(each.scope, SecretScope) else "account",
            "wrap_epoch": each.wrap_epoch,
            "created_at_ms": each.created_at_ms,
        }
        for each in with_secrets(lambda own: own.versions(key))
    ]
    shown = [(row["version"], row["state"], row["committee"], local_time(row["created_at_ms"])) for row in rows]
    print_listing(rows, as_json, ("VERSION", "STATE", "COMMITTEE", "CREATED"), shown)


@secrets.command()
@_key
@click.option(
    "--add-actor", metavar="ADDRESS", multiple=True, help="Allow it. `local` is your own mounts and commands."
)
@click.option("--remove-actor", metavar="ADDRESS", multiple=True, help="Withdraw its permission.")
@click.option("--own-actors", is_flag=True, help="Drop the list: allow all of your own actors, and no others.")
@click.option("--tee-required/--no-tee-required", default=None, help="Release only to an attested runner.")
@click.option(
    "--host",
    "hosts",
    metavar="HOST",
    multiple=True,
    help="Let only HTTP jobs have it, and send it only here. *.example.com and HOST:PORT work. May be repeated.",
)
@click.option("--any-host", is_flag=True, help="Drop the list of hosts.")
@options.as_json
def policy(
    key: str,
    add_actor: tuple[str, ...],
    remove_actor: tuple[str, ...],
    own_actors: bool,
    tee_required: bool | None,
    hosts: tuple[str, ...],
    any_host: bool,
    as_json: bool,
) -> None:
    """Show or change who may have KEY. Nothing is encrypted again.

    \b
    Example:  cbfs secrets policy OPENAI_API_KEY --remove-actor local
    """
    from dataclasses import replace

    from appliance.cli.secret_input import changed_actors
    from cbfs.chain.jobs.actors import local_actor
    from cbfs_runner.http.job import check_host_pattern

    if hosts and any_host:
        raise InvalidError("give --host or --any-host, and not both")
    patterns = tuple(dict.fromkeys(map(check_host_pattern, hosts)))

    async def change(own: "Secrets") -> dict[str, Any]:
        secret = await own.get(key)
        local, new = local_actor(secret.secret_id.account, secret.secret_id), secret.policy
        new = changed_actors(replace(new, actors=None) if own_actors else new, local, add_actor, remove_actor)
        new = new if tee_required is None else replace(new, tee_required=tee_required)
        new = replace(new, hosts=patterns or None) if hosts or any_host else new
        if new != secret.policy:
            await own.set_policy(key, new)
        return {"key": key, "local_actor": str(local), **_policy_fields(new)}

    report = with_secrets(change, changes=True)
    if as_json:
        print_json(report)
        return
    named = [actor + " (local)" * (actor == report["local_actor"]) for actor in report["actors"] or ()]
    actors = "all of yours" if report["actors"] is None else ", ".join(named) or "none"
    allowed = "any" if report["hosts"] is None else printable(", ".join(report["hosts"]))
    print_table([("Actors", actors), ("Hosts", allowed), ("TEE required", "yes" if report["tee_required"] else "no")])


@secrets.command("delete-version")
@_key
@click.argument("number", metavar="[N]", required=False, type=click.IntRange(1, 2**63))
@click.option("--version", type=click.IntRange(1, 2**63), metavar="N", help="The version.")
def delete_version(key: str, number: int | None, version: int | None) -> None:
    """Delete one version of KEY for good.

    \b
    Example:  cbfs secrets delete-version OPENAI_API_KEY --version 3
    """
    if len({number, version} - {None}) != 1:
        raise InvalidError(f"name one version with --version N; `cbfs secrets versions {key}` lists them")
    with_secrets(lambda own: own.delete(key, number or version), changes=True)
    say(f"Deleted version {number or version} of {key}.")


@secrets.command()
@_key
def delete(key: str) -> None:
    """Delete every version of KEY for good.

    \b
    Example:  cbfs secrets delete OPENAI_API_KEY
    """
    with_secrets(lambda own: own.delete(key), changes=True)
    say(f"Deleted {key}.")


@secrets.command()
@_optional_key
@options.as_json
def audit(key: str | None, as_json: bool) -> None:
    """Show each release of your secrets, or of KEY, with the proxies' receipts.

    \b
    Example:  cbfs secrets audit --json
    """
    rows: list[dict[str, Any]] = [
        {
            "release_id": str(release.request.release_id),
            "key": release.key,
            "version": release.request.version,
            "actor": str(release.request.actor),
            "runner": str(release.request.runner_id),
            "job_id": str(release.request.job_id),
            "epoch": release.request.serve_epoch,
            "time_ms": release.receipts[0].recorded_at_ms,
            "threshold": release.threshold,
            "complete": len(release.receipts) >= release.threshold,
            "receipts": [
                {
                    "proxy_id": str(receipt.proxy_id),
                    "served_at_block": receipt.served_at,
                    "recorded_at_block": receipt.recorded_at,
                    "signature": receipt.signed.signature.hex(),
                }
                for receipt in release.receipts
            ],
        }
        for release in with_secrets(lambda own: own.audit(key))
    ]
    shown = [
        (
            local_time(row["time_ms"]),
            row["key"],
            row["version"],
            row["actor"][:12],
            row["runner"][:12],
            row["job_id"][:12],
            f"{len(row['receipts'])}/{row['threshold']} " + " ".join(each["proxy_id"][:8] for each in row["receipts"]),
        )
        for row in rows
    ]
    print_listing(rows, as_json, ("TIME", "KEY", "VERSION", "ACTOR", "RUNNER", "JOB", "RECEIPTS"), shown)


@secrets.command()
@_optional_key
@click.option(
    "--proxy", "chosen", metavar="ID", multiple=True, help="Make exactly these the committee. May be repeated."
)
@options.as_json
def reshare(key: str | None, chosen: tuple[str, ...], as_json: bool) -> None:
    """Replace every share of your release key, or of the one that serves KEY. Stored secrets stay as they are.

    \b
    Example:  cbfs secrets reshare
    """
    from appliance.cli.proxies import describe_key, proxy_ids

    async def run(own: "Secrets") -> dict[str, Any]:
        return describe_key(await own.reshare(key, await proxy_ids(own.chain, chosen)))

    home = home_with_proxies()
    with working("Resharing"):
        report = with_secrets(run, home=home)
    members = ", ".join(member[:12] for member in report["members"])
    print_json(report) if as_json else say(f"Epoch {report['epoch']}: {report['threshold']} of {members}.")
    if len(report["holders"]) <= report["threshold"]:
        say(f"Warning: only {len(report['holders'])} proxies hold a share, so the loss of any one loses the secrets.")


COMMANDS = (secrets,)
