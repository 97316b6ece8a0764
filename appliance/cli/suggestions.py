"""What the Tab key offers for a value. Nothing here starts a daemon, prompts or waits for long."""

from contextlib import suppress

import click

from cbfs.errors import CbfsError
from cbfs.home.layout import DEFAULT_VOLUME, Home

_TIMEOUT = 1.5

# Only their completion is borrowed. As a type, click.Path would stat the path, and that can hang in a dead mount.
files = click.Path().shell_complete
directories = click.Path(file_okay=False).shell_complete


def volumes(_: click.Context, __: click.Parameter, start: str) -> list[str]:
    """The ledger's list if it answers quickly, and otherwise the volumes that have been used on this machine."""
    home = Home()
    listed = _listed_volumes(home) if home.key_agent.is_running() else set()
    names = listed or {DEFAULT_VOLUME, *(path.name for path in home.caches.glob("*"))}
    return sorted(name for name in names if name.startswith(start))


def _listed_volumes(home: Home) -> set[str]:
    import trio

    from cbfs.home.connection import connect

    async def ask() -> set[str]:
        with trio.move_on_after(_TIMEOUT), suppress(CbfsError, ExceptionGroup):
            async with connect(home) as client:
                return {each.volume_name for each in await client.volumes()}
        return set()

    return trio.run(ask)
