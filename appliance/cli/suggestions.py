"""What the Tab key offers for a value. Nothing here starts a daemon, prompts or waits for long."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from cbfs.errors import CbfsError
from cbfs.home.layout import DEFAULT_VOLUME, Home

if TYPE_CHECKING:
    from cbfs.volume.client import Client

_TIMEOUT = 1.5

# Only their completion is borrowed. As a type, click.Path would stat the path, and that can hang in a dead mount.
files = click.Path().shell_complete
directories = click.Path(file_okay=False).shell_complete


def volumes(_: click.Context, __: click.Parameter, start: str) -> list[str]:
    """The ledger's list if it answers quickly, and otherwise the volumes that have been used on this machine."""
    home = Home()

    async def ask(client: "Client") -> set[str]:
        return {each.volume_name for each in await client.volumes()}

    names = _listed(home, ask) or {DEFAULT_VOLUME, *(path.name for path in home.caches.glob("*"))}
    return sorted(name for name in names if name.startswith(start))


def forks(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    from appliance.cli import place

    async def ask(client: "Client") -> set[str]:
        state = await client.ledger.open_volume(place.find(context.params.get("volume"), "").volume)
        return {each.record.name for each in await client.ledger.forks(state.volume.volume_id)}

    return sorted(name for name in _listed(Home(), ask) if name.startswith(start))


def _listed(home: Home, ask: "Callable[[Client], Awaitable[set[str]]]") -> set[str]:
    if not home.key_agent.is_running():
        return set()
    import trio

    from cbfs.home.connection import connect

    async def run() -> set[str]:
        with trio.move_on_after(_TIMEOUT), suppress(CbfsError, ExceptionGroup):
            async with connect(home) as client:
                return await ask(client)
        return set()

    return trio.run(run)
