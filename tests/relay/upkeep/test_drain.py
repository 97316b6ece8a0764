import shutil

import pytest

from cbfs.chain.custody import DrainRelay, UnstakeRelay
from cbfs.chain.records import RelayStatus
from cbfs.crypto.hashes import digest
from cbfs.errors import CapacityError, ConflictError, UnavailableError
from cbfs.ids import ObjectId
from relay.upkeep import repair
from tests.support.custody import (
    FILES,
    assert_whole,
    filled,
    head_holders,
    is_in_order,
    records,
    rounds_until,
)
from tests.support.trees import noise
from tests.support.waiting import eventually


async def drain(grid, *indices):
    for context in map(grid.context, indices):
        await context.ledger.submit(DrainRelay(context.node_id))


def statuses(grid, *indices):
    pool = grid.context(grid.running()[-1]).peers.pool
    return {pool.listed(grid.context(index).node_id).profile.status for index in indices}


async def test_a_relay_waits_for_a_spare_hands_over_even_what_is_uncommitted_and_disables_itself(grid):
    volume, files = await filled(grid), FILES | {"late": noise(50_000, 1)}
    await volume.put("late", files["late"])
    await volume.get("late")
    await drain(grid, 0)
    await grid.upkeep()
    await grid.upkeep()
    assert (statuses(grid, 0), len(grid.shard_files(0))) == ({RelayStatus.DRAINING}, 4)
    relay = grid.client.pool.get(grid.context(0).node_id)
    with pytest.raises(CapacityError, match="draining"):
        await volume.repository.store.access.put_shard(relay, ObjectId.random(), 0, b"new", digest(b"new"))

    await grid.cluster.grow(6)
    await rounds_until(grid, lambda: statuses(grid, 0) == {RelayStatus.DISABLED})
    assert (grid.shard_files(0), grid.count("shards_drained")) == ([], 4)
    await volume.commit()
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid, files)


@pytest.mark.parameters(relay_unstake_delay=0)
async def test_a_relay_that_has_left_is_not_counted_and_the_advice_replaces_it(grid):
    await drain(grid, 0)
    await rounds_until(grid, lambda: statuses(grid, 0) == {RelayStatus.DISABLED})
    with pytest.raises(CapacityError, match=r"the cluster has 5; .*--relays 6"):
        await grid.client.create("new")
    await grid.context(0).ledger.submit(UnstakeRelay(grid.context(0).node_id))
    await grid.cluster.grow(6)
    await grid.client.create("new")
    assert len(await grid.client.ledger.active_relays()) == 6


async def test_readers_and_a_returning_relay_find_shards_when_all_the_first_holders_have_gone(grid, tmp_path):
    volume = await filled(grid, erasure="2+1")
    head, first = volume.repository.state.latest.head.pack, head_holders(grid, volume)
    old_disk = shutil.copytree(grid.shards(first[0]), tmp_path / "old-disk")
    await drain(grid, *first)
    await rounds_until(grid, lambda: statuses(grid, *first) == {RelayStatus.DISABLED} and is_in_order(grid, volume))
    assert [path for index in first for path in grid.shard_files(index)] == []
    await assert_whole(grid)

    shutil.copytree(old_disk, grid.shards(first[0]), dirs_exist_ok=True)
    grid.context(first[0]).records.swap_placement(volume.info.volume_id, head.placement(), 0)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await grid.stop(*first)
    await assert_whole(grid)


async def test_relays_that_drain_on_the_small_side_of_a_partition_keep_their_shards(grid, monkeypatch):
    volume = await filled(grid)
    await grid.cluster.grow(8)
    await grid.upkeep()
    side = {grid.context(index).node_id for index in (0, 1, 6, 7)}

    def partitioned(context):
        call = context.peers.call

        async def call_own_side(node_id, *arguments):
            if (node_id in side) != (context.node_id in side):
                raise UnavailableError("there is no route")
            return await call(node_id, *arguments)

        return call_own_side

    for context in map(grid.context, range(8)):
        monkeypatch.setattr(context.peers, "call", partitioned(context))
    await drain(grid, 0, 1)
    for _ in range(2):
        await grid.upkeep(0, 1)
    assert [len(grid.shard_files(index)) for index in (0, 1, 6, 7)] == [3, 3, 0, 0]
    monkeypatch.undo()
    await rounds_until(grid, lambda: statuses(grid, 0, 1) == {RelayStatus.DISABLED} and is_in_order(grid, volume))
    assert [len(records(grid, index, volume)) for index in (0, 1, 6, 7)] == [0, 0, 3, 3]
    await assert_whole(grid)


async def test_a_relay_that_loses_a_race_to_drain_tries_again_unasked(grid, monkeypatch):
    hand_over, lost = repair.hand_over, set()

    async def lose_once(context, volume_id, record, *rest):
        if record.object_id not in lost:
            lost.add(record.object_id)
            raise ConflictError("the placement has changed meanwhile")
        return await hand_over(context, volume_id, record, *rest)

    async def is_empty():
        return not grid.shard_files(0)

    await filled(grid)
    await grid.cluster.grow(7)
    monkeypatch.setattr(repair, "hand_over", lose_once)
    await drain(grid, 0)
    grid.context(0).work_waiting.set()
    await eventually(is_empty)
    await assert_whole(grid)


async def test_two_relays_that_have_drained_onto_the_same_spare_both_finish(grid):
    volume = await filled(grid, erasure="2+1")
    await grid.upkeep()
    volume_id, record = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    holders = head_holders(grid, volume)
    spare = grid.context(min(set(grid.running()) - set(holders)))
    for index, context in enumerate(map(grid.context, holders[:2])):
        spare.shards.put(volume_id, record.object_id, index, context.verified_shard(volume_id, record, index))
        context.records.replace_placement(volume_id, record, record.with_holders({index: spare.node_id}))
    spare.records.replace_placement(volume_id, None, record.with_holders({0: spare.node_id}))
    await drain(grid, *holders[:2])
    for _ in range(8):
        await grid.upkeep(holders[0])
    assert grid.shard_files(holders[0]) == []
    await rounds_until(
        grid, lambda: statuses(grid, *holders[:2]) == {RelayStatus.DISABLED} and is_in_order(grid, volume)
    )
    await assert_whole(grid)
