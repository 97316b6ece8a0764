"""What a mount in the foreground tells systemd."""

from collections.abc import Awaitable, Callable

import trio

from appliance.processes.notify import Notifier
from cbfs.tasks import background_tasks

_EXTENSION = 60.0
_EXTENSION_INTERVAL = 10.0


async def supervise(notifier: Notifier, run: Callable[[Callable[[], None]], Awaitable[None]]) -> None:
    """`run` is given what to call when the mount has been detached, and only its last commit is left."""
    stopping = trio.Event()

    def on_stopping() -> None:
        notifier.stopping()
        notifier.extend_timeout(_EXTENSION)
        stopping.set()

    async def ask_for_time() -> None:
        """This needs no limit of its own: the commit gives up by itself in an outage."""
        await stopping.wait()
        while True:
            await trio.sleep(_EXTENSION_INTERVAL)
            notifier.extend_timeout(_EXTENSION)

    async with background_tasks() as nursery:
        nursery.start_soon(notifier.pet_watchdog)
        nursery.start_soon(ask_for_time)
        await run(on_stopping)
