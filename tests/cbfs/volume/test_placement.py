import random
from collections import Counter

import pytest

from cbfs.chain.records import ListedRelay, Region, RelayProfile, RelayStatus
from cbfs.clock import wall_clock
from cbfs.errors import InvalidError
from cbfs.ids import Address, Digest, NodeId, ObjectId, PublicKey
from cbfs.objects.erasure import Code, Erasure
from cbfs.objects.placement import Assignment, PlacementRecord, ShardLayout
from cbfs.relays.pool import RelayPool
from cbfs.transport.endpoint import Endpoint
from cbfs.volume.rebalancing import best_move
from tests.support.custody import assert_whole, committed, filled, is_in_order, rounds_until
from tests.support.trees import noise

LAYOUT = ShardLayout(Erasure(2, 1), Code.ZFEC, 10, (Digest.random(),) * 3)


def node(number):
    return NodeId(bytes([number]) * NodeId.SIZE)


def region(number):
    return Region(bytes([number]) * Region.SIZE)


def listed(number, used=0, lost=0, health=100, place=0):
    identity = node(number), Address(bytes(Address.SIZE)), PublicKey(bytes(PublicKey.SIZE))
    endpoint = Endpoint("127.0.0.1", 1, Digest.random())
    profile = RelayProfile(*identity, endpoint, 0, 1000, used, 0, 0, lost, region(place), RelayStatus.ACTIVE)
    return ListedRelay(profile, health, health >= 50)


async def draws(nursery, listing, count, beside=()):
    """The orders that a pool proposes. It connects to none of them."""

    class Ledger:
        async def relays(self):
            return listing

    pool = RelayPool(nursery, Ledger(), wall_clock)
    await pool.relist()
    random.seed(1)
    return [[relay.profile.node_id[0] for relay in pool.for_new_shards(beside)] for _ in range(count)]


async def test_relays_are_drawn_by_free_space_health_and_reputation(nursery):
    listing = [listed(0), listed(1, used=750), listed(2, health=50), listed(3, lost=7), listed(4, used=1000)]
    orders = await draws(nursery, [*listing, listed(5, health=49)], 3000)
    assert {(tuple(sorted(order)), order[-1]) for order in orders} == {((0, 1, 2, 3, 4), 4)}
    firsts = Counter(order[0] for order in orders)
    assert [firsts[number] for number in range(4)] == pytest.approx([1600, 400, 800, 200], rel=0.2)


async def test_regions_take_turns_also_with_the_shards_that_an_object_has(nursery):
    listing = [listed(number, place=number // 3) for number in range(9)]
    for order in await draws(nursery, listing, 50):
        assert sorted(number // 3 for number in order[:6]) == [0, 0, 1, 1, 2, 2]
    for order in await draws(nursery, listing, 50, beside=[node(0), node(3)]):
        assert (order[0] // 3, set(order[-2:])) == (2, {0, 3})


def test_no_record_puts_two_shards_on_one_relay():
    with pytest.raises(InvalidError, match="two shards"):
        PlacementRecord(ObjectId.random(), 1, (Assignment(0, node(0)), Assignment(1, node(0))), LAYOUT)


def test_rebalancing_does_not_crowd_a_region():
    record = PlacementRecord(ObjectId.random(), 1, tuple(Assignment(each, node(each)) for each in range(3)), LAYOUT)
    capacities, loads = {node(each): 1000 for each in range(4)}, Counter({node(0): 90, node(1): 80, node(2): 70})
    regions = {node(each): region(place) for each, place in enumerate((0, 1, 2, 2))}
    assert best_move(record, 5, loads, capacities, regions) == (Assignment(2, node(2)), node(3))


@pytest.mark.slow
async def test_rebalancing_fills_new_relays_and_the_old_copies_go(grid):
    files = {f"file-{seed}": noise(40_000, seed) for seed in range(4)}
    volume = await filled(grid, {})
    for path, content in files.items():
        await committed(volume, {path: content})
    await grid.cluster.grow(8)
    await grid.advance(0)
    stored, report = grid.stored_bytes(), await volume.rebalance()
    assert (report.moved_shards >= 6, report.failed) == (True, 0)
    await assert_whole(grid, files)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert grid.stored_bytes() == stored
    assert [sum(path.stat().st_size > 9000 for path in grid.shard_files(index)) for index in range(8)] == [3] * 8
    await assert_whole(grid, files)


@pytest.mark.slow
async def test_verify_puts_shards_on_a_spare_when_their_relay_refuses_them(grid):
    volume = await filled(grid)
    await grid.cluster.grow(7)
    grid.wipe(0, 1)
    grid.context(0).shards.recount()
    grid.context(0).shards.capacity_bytes = 0
    await grid.client.pool.relist()
    report = await volume.verify(repair=True)
    assert (report.repaired, report.healthy) == (3, True)
    assert [len(grid.shard_files(index)) for index in (0, 1, 6)] == [0, 3, 3]
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)
