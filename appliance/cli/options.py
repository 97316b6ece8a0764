"""Options that several commands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from appliance.cli import suggestions
from cbfs.chain.names import check_fork_name, check_message, check_volume_name, head_name
from cbfs.home.layout import DEFAULT_VOLUME
from cbfs.quantities import parse_duration, parse_size

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def size(flag: str, help: str, default: str | None = None, least: int = 0) -> Decorator:
    return _quantity(flag, "N", help, default, lambda text: parse_size(text, flag, least))


def duration(flag: str, help: str, default: str | None = None, least: float = 0) -> Decorator:
    return _quantity(flag, "S", help, default, lambda text: parse_duration(text, flag, least))


def _quantity(flag: str, metavar: str, help: str, default: str | None, parse: Callable[[str], float]) -> Decorator:
    def parsed(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
        return None if text is None else parse(text)

    return click.option(flag, metavar=metavar, default=default, show_default=True, callback=parsed, help=help)


def file(flag: str, help: str, *, required: bool = False) -> Decorator:
    return click.option(flag, metavar="F", shell_complete=suggestions.files, required=required, help=help)


def directory(flag: str, help: str) -> Decorator:
    return click.option(flag, metavar="D", shell_complete=suggestions.directories, help=help)


def volume_option(help: str, **settings: Any) -> Decorator:
    settings.setdefault("callback", volume_name)
    return click.option("--volume", metavar="NAME", shell_complete=suggestions.volumes, help=help, **settings)


def recipient(help: str = "Send the stake, and all that it has earned, to this account.") -> Decorator:
    return click.option("--to", "recipient", metavar="ADDRESS", help=help)


def volume_name(_: click.Context, __: click.Parameter, name: str | None) -> str | None:
    return None if name is None else check_volume_name(name)


def _given_head(context: click.Context, _: click.Parameter, name: str | None) -> str | None:
    return (
        None if name is None or context.get_parameter_source("volume") is ParameterSource.DEFAULT else head_name(name)
    )


def fork_name(_: click.Context, __: click.Parameter, name: str) -> str:
    return check_fork_name(name)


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
quota = size("--quota", "The most that may be written to each attachment.")
whole_volume = volume_option("The volume.", default=DEFAULT_VOLUME, show_default=True)
volume = volume_option(
    "The volume. By default workspace, or in a fork's mount that fork's.", default=DEFAULT_VOLUME, callback=_given_head
)
"""With `fork`, it gives the arguments of `place.find`. NAME may be `VOLUME@FORK`."""
volume_of_place = volume_option("The volume. By default the one at that place, or workspace.", callback=_given_head)
fork = click.option(
    "--fork",
    metavar="NAME",
    callback=lambda _, __, name: name and check_fork_name(name),
    shell_complete=suggestions.forks,
    help="Use this fork of the volume. '' is the volume itself.",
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
timeout = duration(
    "--timeout", "Give up after this long. By default an upload takes what it needs, and an outage is given 15 s."
)


def server_directory(command: Callable[..., Any]) -> Callable[..., Any]:
    command = directory("--data-dir", "Act on the server that is kept here.")(command)
    return file("--config", "Or on the one that this file configures.")(command)


def names_server(flags: dict[str, Any]) -> bool:
    return bool(flags["config"] or flags["data_dir"])


def data_directory(role: str, flags: dict[str, Any]) -> Path:
    from appliance.cluster.settings.configuration import load

    return Path(flags["data_dir"]).absolute() if flags["data_dir"] else load(role, flags["config"], {}).data_dir
