import socket
import time
from contextlib import asynccontextmanager

import pytest
import trio

from cbfs.errors import UnavailableError
from cbfs.local import messages, streams
from cbfs.local.daemon import Daemon
from cbfs.tasks import background_tasks


async def blocking_call(*arguments):
    return await trio.to_thread.run_sync(Daemon.call, *arguments)


@asynccontextmanager
async def serving(path, operation):
    async with background_tasks() as nursery:
        await nursery.start(streams.serve, path, {"work": operation})
        yield


@pytest.mark.parametrize("call", [Daemon.call_async, blocking_call])
async def test_a_daemon_at_work_is_waited_for_past_the_timeout(tmp_path, monkeypatch, call):
    async def work(_):
        await trio.sleep(1)
        return {"text": "x" * 10**6}

    monkeypatch.setattr(streams, "_HEARTBEAT_INTERVAL", 0.02, raising=False)
    async with serving(tmp_path / "socket", work):
        assert await call(Daemon("it", tmp_path / "socket"), "work", 0.6) == {"text": "x" * 10**6}


@pytest.mark.parametrize("call", [Daemon.call_async, blocking_call])
async def test_a_silent_daemon_is_given_up_on(tmp_path, call):
    with socket.socket(socket.AF_UNIX) as frozen, messages.short_address(tmp_path / "socket") as address:
        frozen.bind(address)
        frozen.listen()
        with pytest.raises(UnavailableError, match="it did not answer in time"):
            await call(Daemon("it", tmp_path / "socket"), "work", 0.05)


async def test_an_operation_outlives_its_caller_and_the_server_goes_on(tmp_path, monkeypatch):
    finished = trio.Event()

    async def work(_):
        await trio.sleep(0.2)
        finished.set()
        return {"at": time.time()}

    monkeypatch.setattr(streams, "_HEARTBEAT_INTERVAL", 0.02, raising=False)
    async with serving(tmp_path / "socket", work):
        with socket.socket(socket.AF_UNIX) as caller, messages.short_address(tmp_path / "socket") as address:
            caller.connect(address)
            caller.sendall(messages.request_line("work", {}))
        await finished.wait()
        assert "at" in await Daemon("it", tmp_path / "socket").call_async("work", 30)
