import random

import pytest

from cbfs.manifest import paths
from tests.support.custody import PAST_A_DAY, assert_whole, committed, filled, quiet_grid
from tests.support.trees import noise

pytestmark = pytest.mark.slow


@pytest.fixture
async def grid(tmp_path):
    async with quiet_grid(tmp_path / "grid") as opened:
        yield opened


async def collect(grid):
    await grid.upkeep()
    await grid.advance(PAST_A_DAY)
    await grid.upkeep()


async def test_after_churn_compaction_and_a_day_little_more_than_the_live_bytes_are_stored(grid, record_property):
    draw = random.Random(6)
    files = {f"file-{number}": draw.randbytes(draw.randrange(1000, 40_000)) for number in range(120)}
    volume = await filled(grid, files)
    for _ in range(10):
        removed, *changed = draw.sample(sorted(files), 25)
        await volume.remove(removed)
        del files[removed]
        edits = {path: draw.randbytes(draw.randrange(1000, 40_000)) for path in changed}
        files |= edits
        await committed(volume, edits)
    ideal, listing = sum(map(len, files.values())) * 6 / 4, await volume.list()
    await collect(grid)
    before = grid.stored_bytes() / ideal
    assert (await volume.compact()).packs > 0
    await collect(grid)
    record_property("ratios", (before, grid.stored_bytes() / ideal))
    assert 1 < grid.stored_bytes() / ideal <= 1.2 < before
    assert (await volume.compact()).packs == 0
    assert await (await grid.client.open("data")).list() == listing
    await assert_whole(grid, files)


@pytest.mark.parametrize("is_writer_first", [True, False])
async def test_compaction_and_a_writer_both_land_with_no_conflict(grid, monkeypatch, is_writer_first):
    files = {name: noise(50_000, seed) for seed, name in enumerate(("edited", "removed", "renamed", "kept", "dead"))}
    volume = await filled(grid, files)
    await volume.remove("dead")
    await volume.commit()
    async with grid.connect(grid.identity) as other:
        writer, commit = await other.open("data"), grid.client.ledger.commit
        await writer.put("edited", noise(9000, 9))
        await writer.remove("removed")

        def rename(draft):
            inode = paths.resolve(draft, (b"renamed",))
            draft.change(inode, inode._replace(links=(inode.links[0]._replace(name=b"moved"),)))

        await writer.edit(rename)

        async def commit_after_the_writer(*arguments):
            monkeypatch.undo()
            await writer.commit()
            return await commit(*arguments)

        if is_writer_first:
            monkeypatch.setattr(grid.client.ledger, "commit", commit_after_the_writer)
        assert (await volume.compact()).freed_bytes >= 50_000
        await writer.commit()
    assert (await grid.client.open("data")).head.number == 4
    await collect(grid)
    assert grid.stored_bytes() < 250_000 * 6 / 4
    await assert_whole(grid, {"edited": noise(9000, 9), "moved": files["renamed"], "kept": files["kept"]})


async def test_packs_that_a_snapshot_keeps_are_not_copied(grid):
    volume = await filled(grid, {"dead": noise(90_000), "kept": noise(50_000, 1)})
    history = await grid.client.history("data")
    await history.create_snapshot("first")
    await volume.remove("dead")
    await volume.commit()
    assert (await volume.compact()).packs == 0
    await history.delete_snapshot("first")
    assert (await volume.compact()).moved_bytes >= 50_000
    await assert_whole(grid, {"kept": noise(50_000, 1)})
