import pytest

from cbfs import Action, ConflictError, InvalidError, NotFoundError
from cbfs.volume.authorship import Authorship
from tests.support.grid import open_grid
from tests.support.trees import noise, stored_files


async def files(volume):
    return {
        entry.path: await volume.get(entry.path)
        for entry in await volume.list(recursive=True)
        if not entry.is_directory
    }


async def commit(volume, **contents):
    for name, data in contents.items():
        await (volume.remove(name) if data is None else volume.put(name, data))
    return await volume.commit()


async def test_a_commit_can_be_named_in_every_way(grid):
    volume = await grid.client.create("data")
    heads = [await commit(volume, file=b"%d" % number) for number in range(1, 4)]
    history = await grid.client.history("data")
    await history.create_snapshot("second", 2)
    root = str(heads[0].root)
    refs = ["HEAD", "HEAD~1", "HEAD~3", 2, "0", "second", root, root[:9].upper(), "0" * 64]
    assert [await history.resolve(ref) for ref in refs] == [3, 2, 0, 2, 0, 2, 1, 1, 0]
    for ref in ("4", "HEAD~4", "absent", "f" * 64, "", "a/b", "-1"):
        with pytest.raises(NotFoundError):
            await history.resolve(ref)
    assert await (await history.open("second")).get("file") == b"2"


@pytest.mark.slow
async def test_the_log_pages_through_every_commit(grid):
    volume = await grid.client.create("data")
    for number in range(1, 36):
        await volume.commit(f"note {number}")
    history = await grid.client.history("data")
    assert [entry.message async for entry in history.log()] == [f"note {number}" for number in range(35, 0, -1)]
    assert [entry.number async for entry in history.log(2)] == [35, 34]


async def test_a_commit_says_who_made_it_and_where(grid, monkeypatch):
    volume, history = await grid.client.create("data"), await grid.client.history("data")
    deep = "/".join(["d" * 250] * 5)
    with monkeypatch.context() as patch:
        patch.setattr(Authorship, "dump", lambda _: b"")
        await commit(volume, **{"src/a/one": b"1", "src/ab/two": b"2", f"{deep}/file": b""})
    monkeypatch.setenv("CBFS_DEVICE", "my-laptop" + "é" * 99)
    await commit(volume, **{"src/a/one": b"changed"})
    await volume.rename("src/a/one", "src/ab/one")
    await commit(volume)
    await commit(volume, **{f"{deep}/file": None})
    await volume.commit("only a message")
    await history.restore(1)
    log = [entry async for entry in history.log()]
    assert [entry.where for entry in log] == ["/", None, deep[:-251], "src", "src/a/one", None]
    assert [entry.action for entry in log] == [Action.RESTORE, *[Action.EDIT] * 4, None]
    assert [entry.device for entry in log] == ["my-laptop" + "é" * 27] * 5 + [""]
    assert not [path for path, data in stored_files(grid.home.path) if b"my-laptop" in data]


async def test_a_snapshot_copies_nothing_and_its_name_is_checked(grid):
    volume = await grid.client.create("data")
    await commit(volume, file=noise(100_000))
    history, shards = await grid.client.history("data"), grid.shard_files(0)
    await history.create_snapshot("kept")
    assert grid.shard_files(0) == shards
    for name, error in (("kept", ConflictError), ("12", InvalidError), ("HEAD", InvalidError), ("a b", InvalidError)):
        with pytest.raises(error):
            await history.create_snapshot(name)
    await history.delete_snapshot("kept")
    with pytest.raises(NotFoundError):
        await history.delete_snapshot("kept")
    assert await history.snapshots() == []


async def test_a_restore_gives_the_old_root_uploads_no_data_and_can_be_undone(grid):
    volume = await grid.client.create("data")
    first = await commit(volume, large=noise(2**20), edited=b"old")
    second = await commit(volume, large=None, edited=b"new", added=b"x")
    history = await grid.client.history("data")
    assert (await history.restore(1)).root == first.root
    assert history._repository.store.traffic.stored_bytes < 20_000
    assert await files(await grid.client.open("data")) == {"large": noise(2**20), "edited": b"old"}
    assert (await history.restore("HEAD~1")).root == second.root
    await history.restore(0)
    assert await files(await grid.client.open("data")) == {}


@pytest.mark.slow
async def test_a_diff_reads_what_changed_and_not_the_volume(grid):
    volume = await grid.client.create("data")
    for number in range(6000):
        await volume.put(f"{number % 60}/{number}", noise(200, number))
    await volume.commit()
    await commit(volume, **{"7/7": b"changed"})
    history = await grid.client.history("data")
    assert [(change.kind, change.path) for change in await history.diff(1, 2)] == [("modified", "7/7")]
    assert history._repository.store.traffic.fetched_bytes < volume.info.raw_size_bytes / 2


async def test_old_objects_are_named_again_only_while_the_ledger_vouches_for_them(tmp_path):
    async with open_grid(tmp_path, released_object_retention=0) as grid:
        volume = await grid.client.create("data")
        history = await grid.client.history("data")
        traffic = history._repository.store.traffic
        await commit(volume, file=noise(500_000, 1))
        await history.create_snapshot("kept")
        await commit(volume, file=noise(500_000, 2))
        await commit(volume, file=None)
        with pytest.raises(NotFoundError, match="older than"):
            await history.create_snapshot("late", 2)

        await history.restore("kept")
        assert traffic.stored_bytes < 100_000
        await history.restore(2)
        assert traffic.stored_bytes > 500_000
        assert await files(await grid.client.open("data")) == {"file": noise(500_000, 2)}


@pytest.mark.slow
async def test_an_expired_commit_is_called_so_without_asking_a_relay(grid):
    volume = await grid.client.create("data")
    for number in range(1, 5):
        await commit(volume, file=noise(5000, number))
    await (await grid.client.history("data")).create_snapshot("second", 2)
    await grid.advance(2 * 86_400)
    await commit(volume, file=None)
    history = await grid.client.history("data")
    traffic = history._repository.store.traffic

    async def patch(ref):
        return [each async for each in history.patch(ref)]

    for action in (history.diff, patch, history.open, lambda ref: history.create_snapshot("x", ref)):
        for number in (1, 3):
            with pytest.raises(NotFoundError, match=f"commit {number} has expired"):
                await action(number)
    assert traffic.fetched_bytes == 0
    log = [(entry.is_expired, entry.tally is None) async for entry in history.log()]
    assert log == [(expired, expired) for expired in (False, False, True, False, True)]
    assert await history.resolve("HEAD~4") == 1
    assert [change.kind for change in await history.diff("second", 4)] == ["modified"]
    await grid.upkeep()
    with pytest.raises(NotFoundError, match="commit 1 has expired"):
        await history.restore(1)


@pytest.mark.slow
async def test_a_commit_whose_head_is_kept_and_whose_data_is_not_has_expired(grid):
    volume = await grid.client.create("data")
    # Enough objects for the catalog to have leaves that the next commit does not rewrite.
    for number in range(150):
        await volume.put(f"other{number}", noise(300, number))
        await volume.get(f"other{number}")
    await commit(volume, doomed=noise(5000))
    pack = (await volume.repository.commit(1)).record.head.pack
    await commit(volume, doomed=None)
    await grid.advance(2 * 86_400)
    assert (await grid.client.ledger.object_retention(volume.info.volume_id, pack.object_id)).retained
    with pytest.raises(NotFoundError, match="commit 1 has expired"):
        await (await grid.client.history("data")).open(1)


async def test_uploads_that_waited_past_the_orphan_window_are_sent_again(grid):
    volume = await grid.client.create("data")
    await volume.put("file", noise(500_000))
    assert await volume.get("file") == noise(500_000)
    grid.cluster.node._height_at_zero += 2 * 86_400
    await grid.stop(*range(6))
    await grid.start(*range(6))
    await volume.commit()
    assert volume.repository.store.traffic.stored_bytes > 1_000_000
    assert await files(await grid.client.open("data")) == {"file": noise(500_000)}
