import pytest
import trio

from cbfs.errors import IntegrityError, NotFoundError, UnavailableError
from cbfs.tasks import task_group
from tests.support.custody import (
    DAY,
    FILES,
    PAST_A_DAY,
    assert_whole,
    committed,
    filled,
    is_in_order,
    records,
    shards_on_disk,
)
from tests.support.trees import noise
from tests.support.waiting import eventually

NEW = {"file": noise(60_000, 1)}
LATE = {"late": noise(70_000, 2)}


async def upload_only(volume, files=LATE):
    for path, content in files.items():
        await volume.put(path, content)
        await volume.get(path)


async def after(grid, blocks):
    await grid.advance(blocks)
    await grid.upkeep()
    return shards_on_disk(grid)


@pytest.mark.usefixtures("one_leaf")
async def test_orphans_and_released_objects_go_after_a_day_unless_a_snapshot_needs_them(grid):
    volume, history = await filled(grid), await grid.client.history("data")
    await history.create_snapshot("first")
    first = shards_on_disk(grid).keys()
    await committed(volume, {"file": noise(80_000, 3)})
    up_to_second = shards_on_disk(grid).keys()
    await committed(volume, NEW)
    third = shards_on_disk(grid).keys() - up_to_second
    await upload_only(await grid.client.open("data"))
    everything = await after(grid, 0)
    assert await after(grid, DAY - 600) == everything
    assert (await after(grid, DAY // 4)).keys() == first | third
    assert await (await (await grid.client.history("data")).open("first")).get("file") == FILES["file"]

    await history.delete_snapshot("first")
    assert (await after(grid, 1)).keys() == third
    assert is_in_order(grid, volume)
    assert sum(grid.context(index).shards.used_bytes for index in range(6)) == grid.stored_bytes()
    await assert_whole(grid, NEW)


async def test_a_deleted_volume_goes_after_its_grace_and_a_new_one_of_its_name_stays(grid):
    old = await filled(grid)
    everything = await after(grid, 0)
    await grid.client.delete("data")
    assert await after(grid, DAY - 600) == everything
    await grid.client.undelete("data")
    assert await after(grid, PAST_A_DAY) == everything

    await grid.client.delete("data")
    await grid.advance(PAST_A_DAY)
    await grid.upkeep(0, 1, 2)
    assert [len(grid.shard_files(index)) for index in range(6)] == [0, 0, 0, 3, 3, 3]
    assert (records(grid, 0, old), grid.context(0).records.pointers()) == ({}, [])
    await grid.advance(2)
    volume = await filled(grid, NEW)
    assert not (await after(grid, PAST_A_DAY)).keys() & everything.keys()
    assert is_in_order(grid, volume)
    await assert_whole(grid, NEW)


class HeldSurveys:
    """Every relay has had the ledger's answer, and acts on it only when the block ends."""

    def __init__(self, grid, monkeypatch):
        self._grid, self._monkeypatch, self._answered, self._released = grid, monkeypatch, set(), trio.Event()

    def _holding(self, index, post):
        async def held(*arguments):
            answer = await post(*arguments)
            self._answered.add(index)
            await self._released.wait()
            return answer

        return held

    async def around(self, action):
        async def all_are_answered():
            return len(self._answered) == 6

        for index in range(6):
            ledger = self._grid.context(index).ledger
            self._monkeypatch.setattr(ledger, "post", self._holding(index, ledger.post))
        async with task_group() as nursery:
            nursery.start_soon(self._grid.upkeep)
            await eventually(all_are_answered)
            await action()
            self._released.set()


@pytest.mark.parametrize("wait", [DAY - 600, PAST_A_DAY])
async def test_a_commit_and_a_restore_land_between_a_survey_and_its_deletions(grid, monkeypatch, wait):
    """In time, they keep the old objects. Too late, they copy what they need to new ones."""
    volume = await committed(await filled(grid), NEW)
    await upload_only(volume)
    before = await after(grid, 0)
    await grid.advance(wait)

    async def commit_and_restore():
        await volume.commit()
        await (await grid.client.history("data")).restore(1, "file")

    await HeldSurveys(grid, monkeypatch).around(commit_and_restore)
    assert (grid.count("shards_collected") > 0) == (wait == PAST_A_DAY)
    await assert_whole(grid, FILES | LATE)
    old_data = {path for path, shard in before.items() if len(shard) > 16_000}
    assert len(old_data & (await after(grid, PAST_A_DAY)).keys()) == (0 if wait == PAST_A_DAY else 12)
    await assert_whole(grid, FILES | LATE)


async def test_a_client_back_after_a_week_commits_nothing_that_has_been_collected(grid):
    volume = await filled(grid)
    async with grid.connect(grid.identity) as away:
        uploaded, unsent = await away.open("data"), await away.open("data")
        await uploaded.put("late", LATE["late"])
        await uploaded.get("file")
        await unsent.put("note", noise(1000))
        await committed(volume, NEW)
        await grid.upkeep()
        await after(grid, 7 * DAY)
        with pytest.raises(IntegrityError):
            await uploaded.commit()
        with pytest.raises(NotFoundError, match="commit 1 has expired"):
            await (await grid.client.history("data")).restore(1)
        await assert_whole(grid, NEW)
        await unsent.commit()
    await after(grid, PAST_A_DAY)
    await assert_whole(grid, NEW | {"note": noise(1000)})


@pytest.mark.usefixtures("one_leaf")
async def test_a_relay_that_cannot_reach_the_ledger_deletes_nothing(grid, monkeypatch):
    async def unreachable(*_):
        raise UnavailableError("the ledger does not answer")

    await committed(await filled(grid), NEW)
    await grid.upkeep()
    monkeypatch.setattr(grid.context(0).ledger, "post", unreachable)
    await after(grid, PAST_A_DAY)
    assert [len(grid.shard_files(index)) for index in range(6)] == [6, 3, 3, 3, 3, 3]
    monkeypatch.undo()
    await grid.upkeep(0)
    assert len(grid.shard_files(0)) == 3
    await assert_whole(grid, NEW)
