"""The ledger counts overwritten bytes and the manifest. A mount must accept what fits, and only what it can publish."""

import errno
from contextlib import asynccontextmanager
from functools import partial

import pytest

from cbfs.chain.quota import stored_limit
from cbfs.tasks import background_tasks
from mount.fs import attributes
from mount.fs.tree import FsError
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync.worker import SyncWorker
from tests.support.calls import Calls
from tests.support.trees import noise

QUOTA = 300_000


def test_a_mount_can_go_on_replacing_its_files_under_a_quota_although_snapshots_pin_them(cbfs):
    mount = cbfs.mount("--sync-interval", "1h", volume=cbfs.new_volume("--quota", str(QUOTA)))
    for round_ in range(6):
        (mount / "scratch").write_bytes(noise(250_000, round_))
        (mount / f"kept-{round_}").write_bytes(noise(5000, 100 + round_))
        mount.commit()
        cbfs("snapshot", "create", f"round-{round_}", "--volume", mount.volume)
        (mount / "scratch").unlink()
        mount.commit()
    assert cbfs.json("volume", "info", mount.volume)["raw_size_bytes"] <= stored_limit(QUOTA)
    mount.go_cold()
    assert [(mount / f"kept-{each}").read_bytes() for each in range(6)] == [
        noise(5000, 100 + each) for each in range(6)
    ]
    mount.unmount()


def test_a_file_that_fills_the_quota_can_be_overwritten_in_part_again_and_again(cbfs):
    mount = cbfs.mount("--sync-interval", "1h", volume=cbfs.new_volume("--quota", str(QUOTA)))
    content = bytearray()
    with open(mount / "file", "wb", buffering=0) as file:
        for round_ in range(6):
            content[5000 * round_ :] = noise(QUOTA - 5000 * round_, round_)
            file.seek(5000 * round_)
            file.write(content[5000 * round_ :])
            mount.commit()
    mount.go_cold()
    assert (mount / "file").read_bytes() == content
    mount.unmount()


@asynccontextmanager
async def opened(grid, cache):
    cache.mkdir(exist_ok=True)
    settings = CacheSettings("data", cache, 8 * 2**20, sync_interval=3600)
    async with Session.open(settings, SyncWorker(grid.client, settings)) as session:
        yield session


async def sync(session):
    async with background_tasks() as nursery:
        nursery.start_soon(session.syncer.run)
        await session.commit(None)


async def fill(session, grow):
    """Returns how many steps were taken before one was refused."""
    for number in range(20_000):
        try:
            await session.pieces.retrying(partial(grow, Calls(session.tree), number))
        except FsError as refusal:
            assert refusal.errno == errno.EDQUOT  # noqa: PT017
            return number
    pytest.fail("nothing was refused")


def add_attribute(calls, number):
    calls.save(f"f{number}", b"")
    attributes.set_xattr(calls.tree, calls._number(f"f{number}"), b"user.note", noise(3000, number))


def lengthen_name(calls, number):
    calls.rename(f"short{number}", f"{number:0250}")


GROWTH = {
    "empty files": lambda calls, number: calls.create(f"f{number}"),
    "tiny files": lambda calls, number: calls.save(f"f{number}", b"x"),
    "directories": lambda calls, number: calls.mkdir(f"{number:0200}"),
    "hard links": lambda calls, number: calls.link("short0", f"f{number}"),
    "extended attributes": add_attribute,
    "longer names": lengthen_name,
    "scattered bytes": lambda calls, number: calls.pwrite(calls.open("short0"), b"x", number * 2**24),
}


@pytest.mark.parametrize("grow", GROWTH.values(), ids=GROWTH)
async def test_what_only_the_manifest_holds_is_refused_before_the_ledger_would_refuse_it(grid, tmp_path, grow):
    await grid.client.create("data", quota=10_000)
    async with opened(grid, tmp_path / "cache") as session:
        for number in range(200):
            Calls(session.tree).create(f"short{number}")
        await sync(session)
        await fill(session, grow)
        await sync(session)
        assert session.tree.state.is_clean
    assert (await grid.client.ledger.open_volume("data")).volume.raw_size_bytes > 0.75 * stored_limit(10_000)


async def test_a_mount_that_has_not_heard_from_the_ledger_counts_the_names_in_its_cache(grid, tmp_path):
    await grid.client.create("data", quota=10_000)
    async with opened(grid, tmp_path / "cache") as session:
        for number in range(200):
            Calls(session.tree).create(f"sent{number}")
        await sync(session)
        for number in range(100):
            Calls(session.tree).create(f"unsent{number}")
        await session.durability.sync_to_disk()
    async with opened(grid, tmp_path / "cache") as session:
        assert await fill(session, GROWTH["empty files"]) > 50
        await sync(session)


async def test_a_volume_that_is_full_of_names_can_be_edited_and_emptied_and_filled_again(grid, tmp_path):
    await grid.client.create("data", quota=QUOTA)
    async with opened(grid, tmp_path / "cache") as session:
        calls = Calls(session.tree)
        calls.save("file", noise(QUOTA))
        await sync(session)
        # Too little of the old pack dies for it to count as sparse.
        calls.pwrite(calls.open("file"), noise(QUOTA // 17, 1), 0)
        count = await fill(session, add_attribute)
        await sync(session)
        for number in range(count):
            await session.pieces.retrying(partial(calls.unlink, f"f{number}"))
        assert await fill(session, add_attribute) > 0.9 * count
        await sync(session)


async def test_many_small_commits_do_not_use_up_a_tiny_quota(grid, tmp_path):
    await grid.client.create("data", quota=100)
    async with opened(grid, tmp_path / "cache") as session:
        for number in range(200):
            await session.pieces.retrying(partial(Calls(session.tree).create, f"f{number}"))
            if number % 20 == 19:
                await sync(session)
    assert len(await (await grid.client.open("data")).list("")) == 200
