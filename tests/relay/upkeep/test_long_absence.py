"""A mount that comes back after its base has been collected publishes what it has."""

import shutil
from contextlib import asynccontextmanager

import pytest

from cbfs.errors import IntegrityError, UnavailableError, UnsentError
from cbfs.tasks import background_tasks
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync.worker import SyncWorker
from tests.support.calls import Calls
from tests.support.custody import PAST_A_DAY, committed, filled
from tests.support.trees import noise

pytestmark = pytest.mark.usefixtures("one_leaf")

KEPT, NEW = noise(50_000, 1), noise(1000, 2)


class Laptop:
    def __init__(self, grid, cache):
        self.grid, self.cache = grid, cache

    @asynccontextmanager
    async def mounted(self):
        self.cache.mkdir(exist_ok=True)
        settings = CacheSettings("data", self.cache, sync_interval=3600, outage_timeout=0)
        async with (
            self.grid.connect(self.grid.identity) as self.client,
            Session.open(settings, SyncWorker(self.client, settings)) as session,
            background_tasks() as nursery,
        ):
            self.session, self.calls = session, Calls(session.tree)
            nursery.start_soon(session.syncer.run)
            yield session

    async def work(self, action):
        """It sees the latest tree, changes it, and is shut down before it can send anything."""
        async with self.mounted() as session:
            await session.commit(None)
            await session.pieces.retrying(lambda: action(self.calls))
            await session.durability.sync_to_disk()

    async def stay_away(self, *, evicted=("data", "metadata")):
        await self.grid.upkeep()
        await self.grid.advance(2 * PAST_A_DAY)
        await self.grid.upkeep()
        for kind in evicted:
            shutil.rmtree(self.cache / "objects" / kind)

    async def come_back(self):
        async with self.mounted() as session:
            await session.commit(None)
            return await session.pieces.retrying(self.calls.contents)


@pytest.fixture
def laptop(grid, tmp_path):
    return Laptop(grid, tmp_path / "cache")


def append(calls, path):
    calls.pwrite(calls.open(path), NEW, len(KEPT))


def files(tree):
    return {path: content for path, content in tree.items() if content is not None}


async def remove(volume, path):
    await volume.remove(path, recursive=True)
    await volume.commit()


async def test_a_file_under_a_directory_that_was_removed_goes_to_lost_and_found(grid, laptop):
    volume = await filled(grid, {"a/b/old": KEPT})
    number = (await volume.stat("a")).inode
    await laptop.work(lambda calls: calls.save("a/b/new", NEW))
    await remove(volume, "a")
    await laptop.stay_away()
    assert files(await laptop.come_back()) == {f"lost+found/#{number}/b/new": NEW}
    assert await (await grid.client.open("data")).get(f"lost+found/#{number}/b/new") == NEW


async def test_a_directory_that_both_made_becomes_one(grid, laptop):
    volume = await filled(grid, {"old": KEPT})
    await laptop.work(lambda calls: calls.mkdir("d") or calls.save("d/ours", NEW))
    await committed(volume, {"d/theirs": b"theirs"})
    await laptop.stay_away()
    assert files(await laptop.come_back()) == {"old": KEPT, "d/ours": NEW, "d/theirs": b"theirs"}


@pytest.mark.logs_errors
@pytest.mark.parametrize("evicted", [("data",), ("data", "metadata")])
async def test_a_file_that_was_moved_here_and_collected_there_is_reported_and_holds_nothing_up(grid, laptop, evicted):
    volume = await filled(grid, {"old": KEPT})
    await laptop.work(lambda calls: calls.save("new", NEW) or calls.rename("old", "moved"))
    await remove(volume, "old")
    await laptop.stay_away(evicted=evicted)
    with pytest.raises(IntegrityError, match="moved"):
        await laptop.come_back()
    volume = await grid.client.open("data")
    assert await volume.get("new") == NEW
    assert (await volume.verify()).lost_files == ["moved"]


async def test_an_edit_of_a_deleted_file_finds_the_rest_in_a_snapshot(grid, laptop):
    volume = await filled(grid, {"log": KEPT})
    await laptop.work(lambda calls: append(calls, "log"))
    await committed(volume, {"other": b"1"})
    await (await grid.client.history("data")).create_snapshot("kept")
    await committed(volume, {"other": b"2"})
    await remove(volume, "log")
    await laptop.stay_away()
    assert await laptop.come_back() == {"log": KEPT + NEW, "other": b"2"}


async def compact_while_the_laptop_appends(grid, laptop):
    volume = await filled(grid, {"log": KEPT, "dead": noise(500_000, 3)})
    await laptop.work(lambda calls: append(calls, "log"))
    await remove(volume, "dead")
    assert (await volume.compact()).packs


async def test_an_edit_follows_the_rest_of_its_file_through_a_compaction(grid, laptop):
    await compact_while_the_laptop_appends(grid, laptop)
    await laptop.stay_away(evicted=["data"])
    assert await laptop.come_back() == {"log": KEPT + NEW}


@pytest.mark.logs_errors
async def test_an_edit_that_cannot_follow_a_compaction_leaves_the_old_version_beside_it(grid, laptop):
    await compact_while_the_laptop_appends(grid, laptop)
    await laptop.stay_away()
    with pytest.raises(IntegrityError, match="log"):
        await laptop.come_back()
    volume = await grid.client.open("data")
    log, copy = await volume.list()
    assert await volume.get(copy.path) == KEPT
    async with laptop.mounted() as session:
        [_, appended] = await session.pieces.retrying(lambda: session.tree.state.draft.content(log.inode))
        assert await session.pieces.retrying(lambda: session.tree.read_extent(appended)) == NEW


async def test_a_commit_that_landed_unheard_and_was_collected_is_not_made_twice(grid, laptop, monkeypatch):
    volume = await filled(grid, {"old": KEPT})
    async with laptop.mounted() as session:
        await session.commit(None)
        await session.pieces.retrying(lambda: laptop.calls.save("log", KEPT) or laptop.calls.save("gone", NEW))
        commit = laptop.client.ledger.commit

        async def cut_off(*_):
            raise UnavailableError("the lid was closed")

        async def land_unheard(*arguments):
            await commit(*arguments)
            monkeypatch.setattr(laptop.client.ledger, "tip", cut_off)
            await cut_off()

        monkeypatch.setattr(laptop.client.ledger, "commit", land_unheard)
        with pytest.raises(UnsentError):
            await session.commit(0.5)
        await session.pieces.retrying(lambda: append(laptop.calls, "log"))
        await session.durability.sync_to_disk()
    await remove(await grid.client.open("data"), "gone")
    await committed(volume, {"theirs": b"theirs"})
    await laptop.stay_away()
    assert await laptop.come_back() == {"old": KEPT, "log": KEPT + NEW, "theirs": b"theirs"}
