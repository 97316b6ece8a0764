from contextlib import suppress
from dataclasses import replace

import pytest

from cbfs.chain.client import LedgerClient
from cbfs.errors import ConflictError
from cbfs.tasks import task_group
from relay.daemon import send_heartbeat
from relay.peer_protocol import Rank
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
    assert (record.version, record.index_of(grid.station(6).node_id)) == (2, 0)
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
    station, head = grid.station(dead), volume.repository.state.latest.head.pack
    listed = grid.client.pool.listed(station.node_id).profile
    await grid.stop(dead)
    async with LedgerClient.open(lambda: [grid.cluster.endpoint], station.ledger.credentials) as station.ledger:
        await grid.upkeep(holders[1])
        await grid.advance(PAST_DEATH)
        await send_heartbeat(station)
        await grid.upkeep(holders[1])
    assert grid.station(holders[1]).peers.pool.listed(station.node_id).profile.last_heartbeat > listed.last_heartbeat
    assert station.node_id in grid.station(stale).peers.present
    assert records(grid, holders[1], volume)[head.object_id].index_of(station.node_id) is None
    await grid.start(dead)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)


@pytest.mark.parametrize("pick_first", [min, max])
async def test_two_leaders_who_race_end_with_one_record_and_no_spare_copy(grid, monkeypatch, pick_first):
    """The first is done before the second's swap, whether or not its record has the higher hash."""
    volume = await filled(grid)
    await grid.cluster.grow(8)
    await grid.upkeep()
    volume_id, old = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    leaders = [grid.station(index) for index in head_holders(grid, volume)[:2]]
    shard = (await repair.rebuild(leaders[0], volume_id, old))[5]

    def rank_with(spare):
        kept = tuple(each._replace(node_id=spare) if each.shard_index == 5 else each for each in old.assignments)
        return Rank.of(replace(old, version=2, assignments=kept))

    spares = {grid.station(index).node_id for index in (6, 7)}
    first = pick_first(spares, key=rank_with)
    monkeypatch.setattr(repair, "spares", lambda station, _: [first] if station is leaders[0] else [*spares - {first}])
    won = await repair.hand_over(leaders[0], volume_id, old, 5, shard)
    with pytest.raises(ConflictError):
        await repair.hand_over(leaders[1], volume_id, old, 5, shard)
    monkeypatch.undo()
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert records(grid, grid.index_of(first), volume) == {old.object_id: won}
    await assert_whole(grid)


@pytest.mark.parametrize("second_tries", [(6, 7), (7, 6)], ids=["the same spare", "another spare"])
async def test_two_leaders_who_swap_at_once_agree_afterwards(grid, monkeypatch, second_tries):
    """One that a spare refuses goes on to the next, with a higher version."""
    volume = await filled(grid)
    await grid.cluster.grow(8)
    await grid.upkeep()
    volume_id, old = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    leaders = [grid.station(index) for index in head_holders(grid, volume)[:2]]
    shards, swapped = await repair.rebuild(leaders[0], volume_id, old), []

    def spares(station, _):
        return [grid.station(index).node_id for index in ((6, 7) if station is leaders[0] else second_tries)]

    async def lead(station, index):
        with suppress(ConflictError):
            swapped.append(await repair.hand_over(station, volume_id, old, index, shards[index]))

    monkeypatch.setattr(repair, "spares", spares)
    async with task_group() as nursery:
        nursery.start_soon(lead, leaders[0], 4)
        nursery.start_soon(lead, leaders[1], 5)
    monkeypatch.undo()
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    [agreed] = [each for index in (6, 7) for each in records(grid, index, volume).values()]
    assert agreed in swapped
    await assert_whole(grid)


@pytest.mark.parametrize(("erasure", "has_heard_early"), [("2+1", False), ("4+2", True)])
async def test_a_lost_race_leaves_nothing_on_the_relay_that_the_winner_replaced(
    grid, monkeypatch, erasure, has_heard_early
):
    """The loser's record is the higher, and still names that relay, which nobody tells of the winner's."""
    volume = await filled(grid, erasure=erasure)
    await grid.cluster.grow(8)
    await grid.upkeep()
    volume_id, old = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    first, second, *_, replaced = head_holders(grid, volume)
    winner, loser, last = grid.station(first), grid.station(second), old.layout.erasure.total - 1
    shards = await repair.rebuild(winner, volume_id, old)
    monkeypatch.setattr(repair, "spares", lambda station, _: [grid.station(6 if station is winner else 7).node_id])
    won = await repair.hand_over(winner, volume_id, old, last, shards[last])
    with pytest.raises(ConflictError):
        await repair.hand_over(loser, volume_id, replace(old, version=2), 0, shards[0])
    monkeypatch.undo()
    if has_heard_early:
        grid.station(replaced).records.replace_placement(volume_id, old, records(grid, 7, volume)[old.object_id])
    await grid.upkeep(replaced)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert (records(grid, 6, volume), grid.shard_files(7)) == ({old.object_id: won}, [])
    await assert_whole(grid)


async def test_a_write_that_reached_five_relays_gets_its_sixth_shard_from_the_relays(grid):
    volume = await grid.client.create("data")
    grid.station(0).shards.capacity_bytes, capacity = 0, grid.station(0).shards.capacity_bytes
    await committed(volume, FILES)
    assert grid.shard_files(0) == []
    grid.station(0).shards.capacity_bytes = capacity
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)
