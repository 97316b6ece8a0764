import asyncio
import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import cbfs
from cbfs.chain.instructions import TopUpVolume
from tests.support.waiting import wait_until

LOOPS = pytest.mark.parametrize("run", [trio.run, lambda main: asyncio.run(main())], ids=["trio", "asyncio"])


def endless(started):
    """A source that ends only when its put is cancelled."""
    started.set()
    yield from itertools.repeat(bytes(2**16))


@LOOPS
def test_the_async_client_has_everything_under_either_loop(home, name, run):
    async def main():
        async with cbfs.connect_async(home) as client:
            assert isinstance(client, cbfs.Client)
            volume = await client.create(name)
            async with await volume.open("notes/a", "w") as file:
                await file.write("one\ntwo\n")
            with pytest.raises(KeyError):
                async with await volume.open("notes/a", "w") as file:
                    raise KeyError(await file.write("lost"))
            await volume.commit("first")
            async with await volume.open("notes/a") as file:
                assert [line async for line in file] == ["one\n", "two\n"]
            assert [chunk async for chunk in volume.stream("notes/a", offset=4)] == [b"two\n"]
            assert [each async for each in volume.walk()] == [("", ["notes"], []), ("notes", [], ["a"])]
            history = await client.history(name)
            assert [entry.message async for entry in history.log()] == ["first"]
            assert b"+two" in b"".join([text async for _, text in history.patch(0)])
            with pytest.raises(FileNotFoundError):
                await anext(volume.stream("missing"))
            with pytest.raises(FileNotFoundError):
                await client.secrets.get("NO_SUCH_KEY")
            assert await client.submit(TopUpVolume(volume.info.volume_id, 0))
        with pytest.raises(ValueError, match="closed"):
            await volume.get("notes/a")

    run(main)


@LOOPS
def test_an_error_leaves_the_block_as_it_is(home, run):
    async def main():
        async with cbfs.connect_async(home) as client:
            await client.open("missing")

    with pytest.raises(FileNotFoundError):
        run(main)


def test_asyncio_cancels_a_call_and_the_volume_goes_on(home, name):
    async def main():
        async with cbfs.connect_async(home) as client:
            volume, started = await client.create(name), threading.Event()
            task = asyncio.create_task(volume.put("endless", endless(started)))
            await asyncio.to_thread(started.wait)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            await asyncio.gather(*(volume.put(each, b"1") for each in "ab"))
            await volume.commit()
            return await volume.glob("*")

    assert asyncio.run(main()) == ["a", "b"]


def test_a_notebook_connects_inside_its_loop_and_closes_later(home):
    async def cell():
        return cbfs.connect(home)

    client = asyncio.run(cell())
    volume = client.open("workspace")
    client.close()
    client.close()
    for call in (client.volumes, volume.list, client.__enter__):
        with pytest.raises(ValueError, match="closed"):
            call()


def test_a_dropped_client_ends_its_thread_once_its_volumes_have_gone(home, monkeypatch):
    monkeypatch.setattr(trio, "run_process", None)
    volume = cbfs.connect(home).open("workspace")
    thread = volume._session.thread._thread
    gc.collect()
    assert volume.exists("")
    del volume
    wait_until(lambda: not thread.is_alive())


@pytest.mark.slow
def test_threads_share_a_volume(client, name, volume):
    def work(number):
        with volume.open(f"{number}/file", "wb") as file:
            file.write(bytes([number + 1]) * 5000)
            volume.put(f"{number}/put", b"x" * 1000)
            volume.commit()
        assert volume.get(f"{number}/file") == bytes([number + 1]) * 5000

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    volume.commit()
    assert len(client.open(name).glob("*/*")) == 16
    assert volume.verify().healthy


def test_closing_ends_another_thread_s_call(home, name):
    client, started = cbfs.connect(home), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(client.create(name).put, "endless", endless(started))
        started.wait()
        client.close()
        with pytest.raises(ValueError, match="closed"):
            call.result()


@pytest.mark.slow
def test_leaving_with_changes_warns_once_for_each_volume(home, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        with cbfs.connect(home) as client:
            client.create(name).put("dropped", b"1")
            wait_until(lambda: caught)
            changed, writing, committed, discarded = (client.open(name) for _ in range(4))
            for volume in (changed, committed, discarded):
                volume.put("file", b"1")
            committed.commit()
            discarded.discard()
            file = writing.open("unclosed", "w")
        del changed, writing, volume, file
        gc.collect()
    texts = [str(each.message) for each in caught if each.category is cbfs.UncommittedChangesWarning]
    assert len(texts) == 3
    assert all(name in text and "commit()" in text and "discard()" in text for text in texts)
    assert sum("close unclosed" in text for text in texts) == 1
    assert caught[-1].filename == __file__


@LOOPS
@pytest.mark.slow
def test_the_async_client_warns_too(home, name, run):
    async def main():
        async with cbfs.connect_async(home) as client:
            volume = await client.create(name)
            await volume.mkdir("new")

    with pytest.warns(cbfs.UncommittedChangesWarning, match=name):
        run(main)


_CARELESS = """
import itertools, os, sys, cbfs
volume = cbfs.connect().create(sys.argv[1])
volume.put("left", b"1")
unclosed = volume.open("unclosed", "w")
if not os.fork():
    try:
        volume.list()
    except ValueError as error:
        print(error, cbfs.connect().open("workspace").exists(""), flush=True)
    sys.exit()
os.wait()
def endless():
    print("putting", flush=True)
    yield from itertools.repeat(bytes(2**16))
try:
    volume.put("endless", endless())
except KeyboardInterrupt:
    volume.put("after", b"2")
    print(volume.glob("*"))
"""


@pytest.mark.slow
def test_a_script_that_forks_is_interrupted_and_never_closes(machine, name):
    command, pipes = [sys.executable, "-c", _CARELESS, name], {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=machine.environment, text=True, **pipes) as script:
        assert script.stdout.readline().endswith("connect again in the child process True\n")
        assert script.stdout.readline() == "putting\n"
        os.kill(script.pid, signal.SIGINT)
        try:
            output, errors = script.communicate(timeout=60)
        finally:
            script.kill()
    assert (script.returncode, output) == (0, "['after', 'left']\n")
    assert errors.count("UncommittedChangesWarning") == 1
    assert "loop_thread" not in errors
    assert "Traceback" not in errors
