"""The last step of the agent and the cluster: answering on their socket until they are told to stop."""

import gc
import signal
from collections.abc import Callable, Mapping

import trio

from cbfs.home.layout import Home
from cbfs.local import streams
from cbfs.local.messages import Message
from cbfs.tasks import task_group


async def serve_until_stopped(
    home: Home, name: str, operations: Mapping[str, streams.Operation], ready: Callable[[], None]
) -> None:
    async def stop(_: Message) -> Message:
        nursery.cancel_scope.cancel()
        return {}

    async def ping(_: Message) -> Message:
        return {}

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with task_group() as nursery:
            await nursery.start(streams.serve, home.socket(name), {**operations, "stop": stop, "ping": ping})
            gc.freeze()
            gc.set_threshold(5000, 10, 20)
            ready()
            await anext(signals)
            nursery.cancel_scope.cancel()
