import shutil

import pytest

from cbfs.volume.recovery import recover
from ledger.backup import back_up
from tests.support.custody import (
    FILES,
    PAST_A_DAY,
    assert_whole,
    committed,
    filled,
    quiet_grid,
    rot_records,
    rounds_until,
    shards_on_disk,
)
from tests.support.trees import noise

LATER = {"later": noise(60_000, 1)}


async def wait_out_every_window(grid):
    for _ in range(2):
        await grid.upkeep()
        await grid.advance(PAST_A_DAY)
    await grid.upkeep()


async def test_a_restored_ledger_costs_no_shard_of_the_commits_that_it_has_forgotten(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        await filled(grid)
    ledger = grid.home.cluster / "ledger"
    back_up(ledger, tmp_path / "backup")
    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        # Half of the relays miss the pointer, and none has a round in which to learn of the commit.
        for index in range(3):
            grid.context(index).records.advance_pointer = lambda _: None
        await committed(await grid.client.open("data"), LATER)
        await filled(grid, name="younger")
        everything = shards_on_disk(grid)
    shutil.rmtree(ledger)
    (tmp_path / "backup").rename(ledger)

    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        assert (await grid.client.open("data")).head.number == 1
        await wait_out_every_window(grid)
        assert shards_on_disk(grid) == everything
        grid.wipe(0)
        await rounds_until(grid, lambda: shards_on_disk(grid) == everything, most=2)
        assert [each.outcome for each in await recover(grid.client)] == ["recovered"] * 2
        await wait_out_every_window(grid)
        assert grid.count("shards_collected") > 0
        await assert_whole(grid, FILES | LATER)
        await assert_whole(grid, name="younger")


async def test_a_rotted_record_is_no_reason_to_delete_what_a_restored_ledger_has_forgotten(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        await filled(grid)
    back_up(ledger := grid.home.cluster / "ledger", tmp_path / "backup")
    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        # The first relay alone gets the pointer, and the others know of the commit from the ledger.
        for index in range(1, 6):
            grid.context(index).records.advance_pointer = lambda _: None
        await committed(await grid.client.open("data"), LATER)
        await grid.upkeep(*range(1, 6))
        everything = shards_on_disk(grid)
        assert (rot_records(grid, 0, b"pointer:"), rot_records(grid, 1, b"holding:")) == (1, 6)
    shutil.rmtree(ledger)
    (tmp_path / "backup").rename(ledger)
    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        grid.context(0).records.advance_pointer = lambda _: None
        await wait_out_every_window(grid)
        assert shards_on_disk(grid) == everything


@pytest.mark.usefixtures("one_leaf")
async def test_a_new_ledger_has_nothing_deleted_until_the_operator_accepts_it(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        await committed(await filled(grid, {"file": noise(50_000, 2)}), FILES)
        everything = shards_on_disk(grid)
    shutil.rmtree(grid.home.cluster / "ledger")
    grid.home.connection_file.unlink()

    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        await grid.client.create("data")
        await wait_out_every_window(grid)
        assert [each.outcome for each in await recover(grid.client)] == ["recovered"]
        await wait_out_every_window(grid)
        assert shards_on_disk(grid) == everything
        for index in range(6):
            grid.context(index).records.accept_ledger(grid.cluster.node.info().genesis_hash)
        await wait_out_every_window(grid)
        assert len(shards_on_disk(grid)) == len(everything) // 2
        await assert_whole(grid)


@pytest.mark.parametrize("is_in_time", [True, False])
async def test_a_backup_from_while_a_volume_was_deleted_does_not_cost_what_was_written_later(tmp_path, is_in_time):
    async with quiet_grid(tmp_path / "grid") as grid:
        await filled(grid)
        await grid.client.delete("data")
    ledger = grid.home.cluster / "ledger"
    back_up(ledger, tmp_path / "backup")
    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        await grid.client.undelete("data")
        await committed(await grid.client.open("data"), LATER)
    shutil.rmtree(ledger)
    (tmp_path / "backup").rename(ledger)

    async with quiet_grid(tmp_path / "grid", grid.wallet) as grid:
        if is_in_time:
            assert [each.outcome for each in await recover(grid.client)] == ["recovered"]
        await wait_out_every_window(grid)
        if is_in_time:
            await assert_whole(grid, FILES | LATER)
        else:
            assert grid.count("shards_collected") == 0
