"""A server's settings as the flags of its `serve` command."""

from collections.abc import Callable
from typing import TypeVar

import click

from appliance.cli import suggestions
from appliance.cluster.settings import values
from appliance.cluster.settings.keys import PORTS, keys_of

Command = TypeVar("Command", bound=Callable[..., object])

_COMPLETIONS = {"DIR": suggestions.directories, "FILE": suggestions.files, "PATH": suggestions.files}


def daemon_options(role: str) -> Callable[[Command], Command]:
    """The command takes `**flags`, and calls `load(role, flags.pop("config"), flags)`."""

    def decorate(command: Command) -> Command:
        for key in reversed(keys_of(role)):
            text, repeats = key.help.format(port=PORTS[role]), key.parse in values.REPEATED
            command = click.option(
                key.flag, metavar=key.metavar, multiple=repeats, help=text, shell_complete=_COMPLETIONS.get(key.metavar)
            )(command)
        text = "A TOML file whose keys are these flags, with _ for -. Flags win over it."
        return click.option("--config", metavar="FILE", help=text, shell_complete=suggestions.files)(command)

    return decorate
