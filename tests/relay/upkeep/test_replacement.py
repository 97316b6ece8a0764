import pytest

from cbfs.chain.client import LedgerClient
from cbfs.tasks import task_group
from relay.context import Suspicion
from relay.daemon import send_heartbeat
from relay.upkeep import repair
from tests.support.custody import (
    FILES,
    PAST_DEATH,
    assert_whole,
    committed,
    filled,
    head_holders,
    is_in_order,
    records,
    rounds_until,
    shards_on_disk,
)


async def test_a_dead_relay_is_replaced_by_the_lowest_live_index_and_a_short_outage_copies_nothing(grid):
    volume = await filled(grid)
    await grid.cluster.grow(7)
    head, (dead, leader, *followers) = volume.repository.state.latest.head.pack, head_holders(grid, volume)
    await grid.upkeep()
    await grid.stop(dead)
    await grid.advance(300)
    await grid.upkeep()
    assert (grid.shard_files(6), grid.count("shards_replaced")) == ([], 0)

    await grid.advance(PAST_DEATH)
    await grid.upkeep(*followers)
    assert {records(grid, index, volume)[head.object_id].version for index in (leader, *followers)} == {1}
    await grid.upkeep(leader)
    record = records(grid, 6, volume)[head.object_id]
    assert (record.version, record.index_of(grid.context(6).node_id)) == (2, 0)
    await grid.upkeep()
    await grid.upkeep()
    assert is_in_order(grid, volume)
    assert grid.count("shards_replaced") == 3

    await grid.start(dead)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert grid.shard_files(dead) == []
    await assert_whole(grid)


async def test_neither_heartbeats_nor_a_peers_stale_view_keep_an_unreachable_relay_from_being_replaced(grid):
    volume = await filled(grid, erasure="2+1")
    await grid.upkeep()
    dead, *_ = holders = head_holders(grid, volume)
    stale = next(index for index in grid.running() if index not in holders)
    context, head = grid.context(dead), volume.repository.state.latest.head.pack
    listed = grid.client.pool.listed(context.node_id).profile
    await grid.stop(dead)
    async with LedgerClient.open(lambda: [grid.cluster.endpoint], context.ledger.credentials) as context.ledger:
        await grid.upkeep(holders[1])
        await grid.advance(PAST_DEATH)
        await send_heartbeat(context)
        await grid.upkeep(holders[1])
    assert grid.context(holders[1]).peers.pool.listed(context.node_id).profile.last_heartbeat > listed.last_heartbeat
    assert context.node_id in grid.context(stale).peers.present
    assert records(grid, holders[1], volume)[head.object_id].index_of(context.node_id) is None
    await grid.start(dead)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)


async def race(grid, monkeypatch, erasure, *moves):
    """Each move is a leader's index, the index that it replaces and the spares that it tries. All start together."""
    volume = await filled(grid, erasure=erasure)
    await grid.cluster.grow(8)
    await grid.upkeep()
    volume_id, old = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    holders = head_holders(grid, volume)
    free = [grid.context(index).node_id for index in range(8) if index not in holders]
    tries = {grid.context(holders[leader]).node_id: [free[each] for each in spares] for leader, _, spares in moves}
    shards, dead = await repair.rebuild(grid.context(holders[0]), volume_id, old), {holders[move[1]] for move in moves}
    await grid.stop(*dead)
    await grid.advance(PAST_DEATH)
    with monkeypatch.context() as patch:
        patch.setattr(repair, "spares", lambda context, *_: tries[context.node_id])
        async with task_group() as nursery:
            for leader, index, _ in moves:
                nursery.start_soon(
                    repair.hand_over, grid.context(holders[leader]), volume_id, old, index, shards[index]
                )
    return volume, dead


@pytest.mark.parametrize(
    ("erasure", "moves"),
    [
        ("4+2", [(0, 5, [0]), (1, 5, [1])]),
        ("2+2", [(0, 3, [0]), (1, 3, [1])]),
        ("2+1", [(0, 2, [0]), (1, 2, [1])]),
        ("4+2", [(0, 4, [0, 1]), (1, 5, [0, 1])]),
        ("4+2", [(0, 4, [0, 1]), (1, 5, [1, 0])]),
    ],
    ids=["4+2", "2+2", "2+1", "two shards and the same spare", "two shards and another spare"],
)
async def test_two_leaders_who_race_end_with_one_record_and_no_spare_copy(grid, monkeypatch, erasure, moves):
    volume, dead = await race(grid, monkeypatch, erasure, *moves)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await grid.start(*dead)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert [path for index in dead for path in grid.shard_files(index)] == []
    await assert_whole(grid)


@pytest.mark.parametrize("erasure", ["2+1", "4+2"])
async def test_a_leader_that_replaces_a_live_relay_by_mistake_is_overruled(grid, erasure):
    volume = await filled(grid, erasure=erasure)
    await grid.cluster.grow(7)
    await grid.upkeep()
    before, old = shards_on_disk(grid), volume.repository.state.latest.head.pack.placement()
    leader = grid.context(head_holders(grid, volume)[0])
    shards = await repair.rebuild(leader, volume.info.volume_id, old)
    await repair.hand_over(leader, volume.info.volume_id, old, 1, shards[1])
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert len(shards_on_disk(grid)) == len(before)
    await assert_whole(grid)


async def test_a_write_that_reached_five_relays_gets_its_sixth_shard_from_the_relays(grid):
    volume = await grid.client.create("data")
    grid.context(0).shards.capacity_bytes, capacity = 0, grid.context(0).shards.capacity_bytes
    await committed(volume, FILES)
    assert grid.shard_files(0) == []
    grid.context(0).shards.capacity_bytes = capacity
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)


@pytest.mark.parametrize("case", ["nobody names a spare", "two holders omit each other"])
async def test_views_that_partitions_have_left_apart_come_together_after_every_doubt_has_expired(grid, case):
    volume = await filled(grid, erasure="2+1")
    await grid.upkeep()
    volume_id, record = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    holders = [grid.context(index) for index in head_holders(grid, volume)]
    spares = [each for each in map(grid.context, grid.running()) if record.index_of(each.node_id) is None]
    if case == "nobody names a spare":
        spares[0].shards.put(volume_id, record.object_id, 0, holders[0].verified_shard(volume_id, record, 0))
        spares[0].records.replace_placement(volume_id, None, record.with_holders({0: spares[0].node_id}))
        pairs = [(spares[0], each) for each in holders]
    else:
        for own, other in ((0, 1), (1, 0)):
            holders[own].records.replace_placement(volume_id, record, record.with_holders({other: spares[own].node_id}))
        pairs = [(holders[0], holders[1]), (holders[1], holders[0])]
    for context, other in pairs:
        context.suspicions.setdefault((volume_id, record.object_id), {})[other.node_id] = Suspicion(0, needs_read=True)
    await grid.advance(PAST_DEATH)
    await rounds_until(grid, lambda: is_in_order(grid, volume), most=8)
    await assert_whole(grid)
