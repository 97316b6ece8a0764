"""Options that several commands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from appliance.cli import suggestions
from cbfs.chain.names import check_message, check_volume_name
from cbfs.home.layout import DEFAULT_VOLUME
from cbfs.quantities import parse_duration, parse_size

T = TypeVar("T")
Callback = Callable[[click.Context, click.Parameter, Any], Any]


def size(least: int = 0) -> Callback:
    return lambda _, option, text: None if text is None else parse_size(text, option.opts[-1], least)


def duration(least: float = 0) -> Callback:
    return lambda _, option, text: None if text is None else parse_duration(text, option.opts[-1], least)


def volume_name(_: click.Context, __: click.Parameter, name: str | None) -> str | None:
    return None if name is None else check_volume_name(name)


def _references(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> tuple[str, ...]:
    if not names:
        return ()
    from cbfs.secrets.references import by_key

    return tuple(by_key(names).values())


secrets = click.option(
    "--secret",
    "secrets",
    metavar="KEY",
    multiple=True,
    callback=_references,
    help="Grant this key; 0xACCOUNT/KEY names another account's. May be repeated.",
)
attach = click.option(
    "--attach",
    metavar="VOLUME:PREFIX:MODE=DIR",
    multiple=True,
    help="Show one directory of a volume at DIR. MODE is ro, wo or rw. May be repeated.",
)
quota = click.option("--quota", metavar="N", callback=size(), help="The most that may be written to each attachment.")
volume = click.option(
    "--volume",
    metavar="NAME",
    default=DEFAULT_VOLUME,
    show_default=True,
    callback=volume_name,
    shell_complete=suggestions.volumes,
    help="The volume.",
)
message = click.option(
    "-m",
    "--message",
    metavar="TEXT",
    default="",
    callback=lambda _, __, text: check_message(text),
    help="A note for the history.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
timeout = click.option(
    "--timeout",
    metavar="S",
    callback=duration(),
    help="Give up after this long. By default an upload takes what it needs, and an outage is given 15 s.",
)


def server_directory(command: Callable[..., T]) -> Callable[..., T]:
    command = click.option(
        "--data-dir", metavar="D", shell_complete=suggestions.directories, help="Act on the server that is kept here."
    )(command)
    return click.option(
        "--config", metavar="F", shell_complete=suggestions.files, help="Or on the one that this file configures."
    )(command)


def data_directory(role: str, flags: dict[str, Any]) -> Path:
    from appliance.cluster.settings.configuration import load

    return Path(flags["data_dir"]).absolute() if flags["data_dir"] else load(role, flags["config"], {}).data_dir
