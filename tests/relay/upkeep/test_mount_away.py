import trio

from cbfs.errors import UnavailableError
from cbfs.tree.nodes import Nodes
from mount.cache.directory import CacheDirectory
from mount.cache.state import LocalState
from mount.fs.tree import Tree
from mount.settings import CacheSettings
from mount.sync.protocol import Failure, Hello, Outcome, Publish
from mount.sync.worker import SyncWorker
from tests.support.calls import Calls
from tests.support.custody import DAY, FILES, assert_whole


async def test_a_mount_whose_uploads_were_collected_while_it_was_away_sends_them_again(grid, tmp_path, monkeypatch):
    async def cut_off(*_):
        raise UnavailableError("the lid was closed")

    await grid.client.create("data")
    (cache := tmp_path / "cache").mkdir()
    directory, worker = CacheDirectory(cache), SyncWorker(grid.client, CacheSettings("data", cache))
    welcome, opened = await worker.ask(Hello()), await worker.open()
    read = opened.repository.reader.read_cached
    state = LocalState(directory, welcome.cache_key, Nodes(welcome.hash_key, read), welcome.empty, 2**23, b"boot")
    calls = Calls(Tree(state, read))
    calls.create("file")
    calls.save("file", FILES["file"])
    state.freeze()
    request = Publish(state.flush().generation, state.frozen.commit_id, False, "", False)
    with monkeypatch.context() as patch:
        patch.setattr(grid.client.ledger, "commit", cut_off)
        assert isinstance(await worker.ask(request), Failure)

    await grid.upkeep()
    await grid.advance(7 * DAY)
    await grid.upkeep()
    assert grid.stored_bytes() == 0
    await trio.to_thread.run_sync(opened.objects.set_budget, 0)
    reply = await worker.ask(request)
    reply = reply if isinstance(reply, Outcome) else await worker.ask(request)
    assert reply.lost == ()
    await assert_whole(grid)
