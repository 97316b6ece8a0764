"""What a mount holds while it cannot sync is bounded, however long the work goes on."""

import gc
import tracemalloc

import pytest
import trio

from cbfs.tasks import background_tasks
from mount.cache import state as cache_state
from mount.cache.durability import Durability
from mount.cache.spool import CacheFull
from mount.fs import attributes
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync.worker import SyncWorker
from tests.support.calls import Calls
from tests.support.trees import noise
from tests.support.writers import Shared, Writer


@pytest.fixture
def writer(tmp_path):
    opened = Writer(Shared(), tmp_path / "cache")
    yield opened
    opened.state.close()


def memory_kept_by(action):
    tracemalloc.start()
    try:
        action()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def test_names_that_come_and_go_leave_nothing_behind(writer):
    def churn():
        for number in range(1000):
            writer.mkdir(f"d{number}")
            writer.create(f"d{number}/file")
            writer.rename(f"d{number}/file", f"file{number}")
            writer.rmdir(f"d{number}")
            writer.rename(f"file{number}", "replaced")
            writer.rename(f"moving{number}", f"moving{number + 1}")
            writer.forget_all()
        writer.state.flush()

    writer.save("replaced", b"committed")
    writer.save("moving0", b"moved")
    writer.sync()
    writer.state.flush()
    assert memory_kept_by(churn) < 100_000
    writer.unlink("replaced")
    assert writer.contents() == {"moving1000": b"moved"}


def test_changes_that_cannot_be_journalled_are_not_listed_without_end(writer, monkeypatch, tmp_path):
    def fail(*_):
        raise OSError(5, "Input/output error")

    def churn():
        for _ in range(10):
            for number in range(300):
                writer.pwrite(handle, b"x", number % 2 * 10)
                writer.save("gone", b"")
                writer.unlink("gone")
            writer.forget_all()
            with pytest.raises(OSError, match="Input/output"):
                writer.state.flush()

    writer.create("file")
    handle = writer.open("file")
    writer.state.flush()
    monkeypatch.setattr(cache_state, "_MAX_UNLOGGED", 100, raising=False)
    with monkeypatch.context() as patch:
        patch.setattr("os.pwrite", fail)
        assert memory_kept_by(churn) < 150_000
    writer.state.flush()
    again = Writer(writer.shared, writer.directory.path)
    assert again.contents() == {"file": b"x" + bytes(9) + b"x"}
    again.state.close()


@pytest.mark.parametrize(
    "grow",
    [
        lambda writer, number: writer.pwrite(writer.open("file"), b"x", 2 * number),
        lambda writer, number: writer.link("file", f"{number:0200}"),
        lambda writer, number: (
            writer.create(str(number)),
            attributes.set_xattr(writer.tree, writer.open(str(number)), b"user.large", bytes(5000)),
        ),
    ],
    ids=["extents", "links", "attributes"],
)
def test_what_takes_memory_and_no_spool_still_fills_the_cache_until_a_sync(writer, grow):
    writer.tree.memory.limit = 100_000
    writer.create("file")
    with pytest.raises(CacheFull):
        [grow(writer, number) for number in range(1000)]
    writer.sync()
    grow(writer, 1000)


async def test_the_journal_starts_again_without_waiting_for_a_sync_cycle(writer, monkeypatch, autojump_clock):
    monkeypatch.setattr(cache_state, "_MAX_JOURNAL_GROWTH", 10_000, raising=False)
    autojump_clock.autojump_threshold = 0.002
    durability, path = Durability(writer.state), writer.directory.journal
    writer.create("file")
    async with background_tasks() as nursery:
        nursery.start_soon(durability.flush_after_changes, trio.lowlevel.checkpoint)
        for number in range(150):
            writer.chmod("file", number)
            durability.arm()
            await trio.sleep(0.3)
        with trio.fail_after(1000):
            while len(list(path.iterdir())) > 1:
                await trio.sleep(1)
    assert sum(journal.stat().st_size for journal in path.iterdir()) < 12_000


@pytest.mark.logs_errors
def test_losses_are_counted_and_not_all_kept(writer):
    for number in range(100):
        writer.state.report_damage("lost", str(number), is_loss=True)
    assert (len(writer.state.unreported_losses) <= 20, writer.state.take_losses()) == (True, ("0: lost", 100))
    assert writer.state.take_losses() is None


async def test_an_unlinked_file_that_fills_the_cache_does_not_keep_the_sync_spinning(grid, tmp_path):
    await grid.client.create("data")
    (cache := tmp_path / "cache").mkdir()
    settings = CacheSettings("data", cache, 8 * 2**20, sync_interval=3600)
    async with Session.open(settings, SyncWorker(grid.client, settings)) as session, background_tasks() as nursery:
        nursery.start_soon(session.syncer.run)
        calls = Calls(session.tree)
        calls.create("scratch")
        handle = calls.open("scratch")
        calls.unlink("scratch")
        for offset in range(0, 4 * 2**20, 2**20):
            calls.pwrite(handle, noise(2**20), offset)
        await session.commit(None)
        await session.syncer.sync()
        assert session.tree.state.spool.size > settings.spool_limit // 2
        assert not session.syncer._wanted.is_set()
        assert session.syncer._running is None
