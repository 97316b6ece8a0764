"""`job`."""

import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from appliance.cli import options
from appliance.cli.output import local_time, print_json, print_listing, print_table, say
from appliance.cli.review_view import is_view_wanted, view_options
from appliance.cli.review_view import show as show_review
from appliance.cli.session import home_with_proxies, ready_home, with_client
from cbfs.errors import CbfsError, ConflictError, InvalidError
from cbfs.home.layout import Home
from cbfs.text import printable, size_text

if TYPE_CHECKING:
    from cbfs.chain.jobs.records import Job
    from cbfs.chain.jobs.specs import Task
    from cbfs.jobs.client import Jobs
    from cbfs.volume.client import Client

T = TypeVar("T")
_job = click.argument("name", metavar="ID")
_AMOUNT, _COUNT = click.IntRange(0, 2**62), click.IntRange(0)
_TASK_WIDTH = 60


def _with_job(name: str, work: "Callable[[Client, Jobs, Job], Awaitable[T]]") -> T:
    from cbfs.jobs.client import Jobs

    async def run(client: "Client") -> T:
        jobs = Jobs(client)
        return await work(client, jobs, await jobs.chain.job(name))

    return with_client(ready_home(), run)


@click.group()
def job() -> None:
    """Have a runner make a request, call a tool or run a command, with only the keys and folders that you name.

    \b
    Example:  cbfs job submit --wait -- sh -c date
    """


def _task(command: tuple[str, ...], flags: dict[str, Any]) -> "Task":
    from cbfs.chain.jobs.specs import CommandTask, McpTask
    from cbfs.jobs import requests

    url, tool, method, headers, data = (flags.pop(name) for name in ("url", "tool", "method", "header", "data"))
    if bool(command) + bool(url) + bool(tool) != 1:
        raise InvalidError("give one of -- CMD..., --http URL and --mcp SERVER:TOOL")
    if (method or headers) and not url:
        raise InvalidError("--method and --header go with --http")
    if data and data.startswith("@"):
        with click.open_file(data[1:], "rb") as file:
            body = file.read(2**20)
    else:
        body = (data or "").encode(errors="surrogateescape")
    if tool:
        server, _, name = tool.partition(":")
        if not (server and name):
            raise InvalidError("--mcp takes SERVER:TOOL")
        return McpTask(server, name, body.decode(errors="replace") or "{}")
    if command:
        return CommandTask(command, body)
    if not all(":" in each for each in headers):
        raise InvalidError("--header takes 'Name: value'")
    pairs = [(name.strip(), value.strip()) for name, _, value in (each.partition(":") for each in headers)]
    kind = "application/json" if body.lstrip().startswith((b"{", b"[")) else None
    return requests.http_task(method or ("POST" if body else "GET"), url, pairs, body, kind)


@job.command(context_settings={"allow_interspersed_args": False})
@click.option("--http", "url", metavar="URL", help="Make this request.")
@click.option("-X", "--method", metavar="M", help="Its method. By default GET, or POST with --data.")
@click.option("-H", "--header", metavar="'NAME: VALUE'", multiple=True, help="A header. May be repeated.")
@click.option("--mcp", "tool", metavar="SERVER:TOOL", help="Call this tool.")
@click.option(
    "-d", "--data", metavar="TEXT", help="The body, the tool's JSON arguments or the command's input. @FILE reads it."
)
@options.secrets
@options.attach
@options.quota
@click.option("--actor", metavar="NAME", help="Act as this actor, and so within its manifest. See `cbfs job actor`.")
@click.option("--pool", metavar="NAME", default="default", show_default=True, help="Only a runner of this pool.")
@click.option("--any-runner", is_flag=True, help="Let any runner on the ledger have the job, and its keys.")
@options.duration("--wall-time", "The longest it may run.", "5m", least=1)
@options.size("--memory", "The most it may use.", "2GiB", least=1)
@click.option("--retries", metavar="N", type=_COUNT, default=0, help="How often to try again to connect.")
@options.size("--max-result", "The largest result.", "64KiB", least=1)
@click.option(
    "--verify",
    metavar="MODE",
    default="none",
    help="none, economic-bond, majority-vote, structured-match or deterministic.",
)
@click.option("--runners", metavar="N", type=_COUNT, help="How many run it. By default the fewest for the mode.")
@click.option("--threshold", metavar="N", type=_COUNT, help="How many must agree. By default two thirds.")
@click.option("--check", "checks", metavar="KIND:ARGS", multiple=True, help="Such as numeric-tolerance:body.price,0.5.")
@click.option("--tee-required", is_flag=True, help="Only an attested runner.")
@click.option("--max-price", metavar="CBY", type=_AMOUNT, default=0, help="The most to pay its runners.")
@click.option("--tip", metavar="CBY", type=_AMOUNT, default=0, help="More to pay them.")
@click.option("--wait", is_flag=True, help="Print its result, and exit with its command's status.")
@options.as_json
@click.argument("command", metavar="[-- CMD...]", nargs=-1)
def submit(command: tuple[str, ...], any_runner: bool, wait: bool, as_json: bool, **flags: Any) -> int:
    """Submit a job, and print its id. In a request or a tool's arguments, write ${KEY} for each key.

    \b
    Example:  cbfs job submit --wait --attach workspace:reports/a:rw=out -- sh -c 'date > out/today'
              cbfs job submit --wait --secret API_KEY -H 'Authorization: Bearer ${API_KEY}' --http https://example.com
    """
    from appliance.mounts.publishing import sync_mounts
    from cbfs.jobs.attach_option import Attach
    from cbfs.jobs.client import Jobs
    from cbfs.jobs.reports import summary
    from cbfs.jobs.requests import Terms

    task, flags["pool"] = _task(command, flags), None if any_runner else flags["pool"]
    terms, volumes = Terms(**flags), {Attach.parse(each).volume for each in flags["attach"]}
    home = home_with_proxies() if terms.secrets or terms.attach else ready_home()
    for volume in volumes:
        sync_mounts(home, volume)
    submitted = with_client(home, lambda client: terms.submit(Jobs(client), task))
    if wait:
        say(f"Submitted job {submitted.short}.")
        return _wait_and_report(str(submitted.job_id), as_json)
    print_json(summary(submitted)) if as_json else click.echo(str(submitted.job_id))
    return 0


def _wait_and_report(name: str, as_json: bool) -> int:
    import base64

    from appliance.mounts.publishing import sync_mounts
    from cbfs.jobs.reports import details

    def tell(found: "Job") -> None:
        if found.state.name == "QUEUED":
            say("It is waiting for a runner" + (", because the last one gave no result." if found.attempts else "."))

    async def follow(client: "Client", jobs: "Jobs", found: "Job") -> dict[str, Any]:
        return await details(client, await jobs.wait(found.job_id, tell))

    report = _with_job(name, follow)
    for volume in {each["volume"] for each in report["attachments"]} - {None}:
        sync_mounts(Home(), volume)
    result = report["result"] if isinstance(report["result"], dict) else {}
    if as_json:
        print_json(report)
    if report["reason"]:
        raise CbfsError(f"job {report['id'][:12]} has failed: {printable(report['reason'])}")
    if "stdout" in result and not as_json:
        click.echo(result["stdout"], nl=False)
        click.echo(result.get("stderr", ""), nl=False, err=True)
    elif "headers" in result and not as_json:
        say(f"HTTP {printable(str(result.get('status')))}")
        sys.stdout.buffer.write(
            str(result.get("body", "")).encode(errors="replace") or base64.b64decode(result.get("body_base64", ""))
        )
    elif not as_json:
        print_json(report["result"])
    return result["status"] if "headers" not in result and result.get("status") in range(256) else 0


@job.command("wait")
@_job
@options.as_json
def wait_for(name: str, as_json: bool) -> int:
    """Wait for a job, print its result, and exit with its command's status.

    \b
    Example:  cbfs job wait 3fa1
    """
    return _wait_and_report(name, as_json)


@job.command("list")
@click.option(
    "-n", "--limit", metavar="N", type=click.IntRange(1), default=100, show_default=True, help="The most to show."
)
@options.as_json
def list_jobs(limit: int, as_json: bool) -> None:
    """List your jobs, newest first. The ledger keeps each for a week after its end.

    \b
    Example:  cbfs job list
    """
    from contextlib import aclosing

    from cbfs.chain.jobs.client import JobsLedger
    from cbfs.jobs.reports import summary

    async def gather(client: "Client") -> list[dict[str, Any]]:
        rows = []
        async with aclosing(JobsLedger(client.ledger).submitted()) as jobs:
            async for each in jobs:
                rows.append(summary(each))
                if len(rows) == limit:
                    break
        return rows

    rows = with_client(ready_home(), gather)
    shown = [
        (
            row["id"][:12],
            local_time(row["submitted_at_ms"]),
            row["state"],
            row["task"][:_TASK_WIDTH],
            row["reason"] or "",
        )
        for row in rows
    ]
    print_listing(rows, as_json, ("ID", "SUBMITTED", "STATE", "TASK", "REASON"), shown)


@job.command()
@_job
@options.as_json
def show(name: str, as_json: bool) -> None:
    """Show a job: its runners, whether they were fairly drawn, its volumes and its result.

    \b
    Example:  cbfs job show 3fa1
    """
    import json

    from cbfs.jobs.reports import details

    report = _with_job(name, lambda client, _, found: details(client, found))
    if as_json:
        print_json(report)
        return
    rows = [(label.capitalize(), report[label]) for label in ("id", "state", "reason", "task", "actor", "verification")]
    rows += [("Keys", " ".join(report["secrets"])), ("Paid", report["paid"] and f"{report['paid']} CBY")]
    for each in report["attachments"]:
        limits = f", quota {size_text(each['quota_bytes'])}, after commit {each['commit_before']}"
        terms = "" if each["mode"] == "ro" else limits
        rows.append(("Volume", f"{each['volume'] or '?'}:{each['prefix'] or '/'}:{each['mode']}{terms}"))
    for number, attempt in enumerate(report["attempts"], 1):
        draw = {None: "", True: "; draw verified", False: "; DRAW DOES NOT VERIFY"}[attempt["draw_verified"]]
        runners = ", ".join(f"{each['address']} {each['step']}" for each in attempt["runners"])
        rows.append((f"Attempt {number}", runners + draw))
    rows.append(("Result", report["result"] and json.dumps(report["result"])))
    print_table([(label, printable(value)) for label, value in rows if value])


@job.command()
@_job
def cancel(name: str) -> None:
    """End a job. Its tokens stop working, and its prefixes are free.

    \b
    Example:  cbfs job cancel 3fa1
    """
    _with_job(name, lambda _, jobs, found: jobs.cancel(found.job_id))
    say("The job is cancelled.")


@job.command()
@_job
@view_options
def diff(name: str, **view: Any) -> None:
    """List what has changed under the prefixes that a job writes to, since before it.

    A terminal, and any flag that chooses a format other than --json, gets the view of `cbfs diff`.

    \b
    Example:  cbfs job diff 3fa1
    """

    async def gather(_: "Client", jobs: "Jobs", found: "Job") -> list[dict[str, Any]]:
        written = [volume for volume in await jobs.volumes(found) if volume.attachment.writes]
        return [
            {"volume": volume.name, "kind": each.kind, "path": each.path}
            for volume in written
            for each in await volume.diff()
        ]

    async def review(_: "Client", jobs: "Jobs", found: "Job") -> None:
        for volume in await jobs.volumes(found):
            if volume.attachment.writes:
                say(f"{volume.name}:{printable(volume.path)}")
                await show_review(await volume.review(everything=view["everything"]), lists_by_default=True, **view)

    as_json = view["as_json"]
    if not as_json and (view["patch"] or is_view_wanted(view)):
        _with_job(name, review)
        return
    rows = _with_job(name, gather)
    shown = [(row["kind"], f"{row['volume']}:{row['path']}") for row in rows]
    print_json(rows) if as_json else print_table(shown)


@job.command()
@_job
def undo(name: str) -> None:
    """Put the prefixes that a job wrote to back as they were before it. That is a commit, so it can be undone too.

    \b
    Example:  cbfs job undo 3fa1
    """
    from appliance.mounts.publishing import sync_mounts

    async def restore(_: "Client", jobs: "Jobs", found: "Job") -> dict[str, int]:
        if not found.has_ended:
            raise ConflictError(f"job {found.short} has not ended; run `cbfs job cancel {found.short}` first")
        return {volume.name: await volume.undo() for volume in await jobs.volumes(found) if volume.attachment.writes}

    commits = _with_job(name, restore)
    for volume, number in commits.items():
        sync_mounts(Home(), volume)
        say(f"Undid it in volume {volume}, at commit {number}.")
    if not commits:
        say("The job had no volume to write to.")


@job.command()
@click.argument("name")
@options.secrets
def actor(name: str, secrets: tuple[str, ...]) -> None:
    """Declare the only keys that jobs under `--actor NAME` may ask for, and print the address for their policies.

    Run again, it can take keys away and never add one.

    \b
    Example:  cbfs job actor researcher --secret SEARCH_KEY
    """
    from cbfs.jobs.client import Jobs

    async def deploy(client: "Client") -> object:
        jobs = Jobs(client)
        return await jobs.deploy(await jobs.named_secrets(secrets), name)

    click.echo(str(with_client(ready_home(), deploy)))


COMMANDS = (job,)
