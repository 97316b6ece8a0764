"""A sync that is slow, or fails now and then: what a writer is told, and what is sent again."""

from contextlib import suppress

import pytest
import trio

from cbfs.errors import UnavailableError, UnsentError
from cbfs.tasks import background_tasks
from mount.cache.durability import Durability
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync import protocol
from mount.sync.syncer import Syncer
from mount.sync.worker import SyncWorker
from tests.support.calls import Calls
from tests.support.trees import noise
from tests.support.waiting import eventually
from tests.support.writers import Shared, Writer

SIZE = 1_000_000


class ScriptedWorker:
    """Each attempt takes some seconds and sends at some rate. All but the last of them fail."""

    def __init__(self, writer, attempts):
        self._writer, self._attempts = writer, list(attempts)
        self._sent = self._rate = 0

    async def ask(self, request):
        if isinstance(request, protocol.Publish):
            seconds, self._rate = self._attempts.pop(0)
            for _ in range(seconds):
                await trio.sleep(1)
                self._sent += self._rate
            if self._attempts:
                return protocol.Failure(UnavailableError.code, "a relay went away", not_committed=True)
            return protocol.Outcome(self._writer._publish(), 2**30, 0, 0)
        if isinstance(request, protocol.Probe | protocol.Trim):
            return protocol.Done()
        if isinstance(request, protocol.Pull):
            return protocol.Outcome(None, 2**30, 0, 0)
        return protocol.Transfer(self._sent, self._rate, 0)

    async def tell(self, request):
        pass

    async def retrying(self, action):
        return action()


@pytest.fixture
async def syncing(tmp_path, monkeypatch, nursery):
    async def at_once(function, *arguments, **_):
        """The virtual clock would jump while a thread worked."""
        return function(*arguments)

    def start(*attempts):
        worker, settings = ScriptedWorker(writer, attempts), CacheSettings("data", tmp_path)
        syncer = Syncer(writer.tree, Durability(writer.state), worker, worker, settings, 2**30)
        nursery.start_soon(syncer.run)
        return syncer, writer.state

    monkeypatch.setattr(trio.to_thread, "run_sync", at_once)
    writer = Writer(Shared(), tmp_path)
    writer.save("file", noise(SIZE))
    yield start
    writer.state.close()


async def gets_room(syncer, state):
    while not state.is_clean:
        if not await syncer.make_room(False):
            return False
    return True


@pytest.mark.parametrize(
    "attempts",
    [
        [(1, 0), (100, 0)],
        [(20, 10_000)] * 5,
        [(10, 0), (20, 0), (100, 10_000)],
    ],
    ids=["slow after one failure", "failing with progress", "under way after an outage"],
)
async def test_a_writer_waits_for_room_while_sync_is_slow(syncing, autojump_clock, attempts):
    syncer, state = syncing(*attempts)
    await trio.sleep(45)
    assert not state.is_clean
    assert await gets_room(syncer, state)


@pytest.mark.parametrize("rate", [0, SIZE], ids=["nothing goes out", "the same bytes go out again"])
async def test_a_writer_is_refused_when_sync_gets_nowhere(syncing, autojump_clock, rate):
    with trio.fail_after(30):
        assert not await gets_room(*syncing(*[(2, rate)] * 100))


async def test_the_rate_and_the_time_left_are_reported(syncing, autojump_clock):
    syncer, _ = syncing((100, 10_000))
    await trio.sleep(30.5)
    expected = {"upload_left_bytes": 700_000, "upload_rate": 10_000, "download_rate": 0, "seconds_left": 70}
    assert await syncer.transfer() == expected


async def test_a_batch_that_failed_and_has_changed_sends_no_shard_twice(grid, tmp_path, monkeypatch):
    async def put_shard(relay, object_id, index, shard, shard_hash):
        if relay in away:
            raise UnavailableError("the relay is away")
        await put(relay, object_id, index, shard, shard_hash)
        sent.append(len(shard))

    async def is_committed():
        with suppress(UnsentError):
            return await session.commit(None)

    await grid.client.create("data")
    (cache := tmp_path / "cache").mkdir()
    settings = CacheSettings("data", cache, sync_interval=3600)
    worker, sent = SyncWorker(grid.client, settings), []
    async with Session.open(settings, worker) as session, background_tasks() as nursery:
        await grid.client.pool.refresh()
        access, away = (await worker.open()).repository.store.access, grid.client.pool.all()[:2]
        put = access.put_shard
        monkeypatch.setattr(access, "put_shard", put_shard)
        (calls := Calls(session.tree)).save("first", noise(SIZE))
        nursery.start_soon(session.syncer.run)
        for _ in range(3):
            assert isinstance(await session.syncer.sync(), UnavailableError)
        calls.save("second", noise(SIZE, 1))
        calls.pwrite(handle := calls.open("first"), b"edited", 1000)
        calls.close(handle)
        away = []
        await eventually(is_committed)
        contents = await session.pieces.retrying(lambda: calls.read(calls.open("first")))
    assert contents == noise(SIZE)[:1000] + b"edited" + noise(SIZE)[1006:]
    assert 3 * SIZE <= sum(sent) < 3.1 * SIZE
