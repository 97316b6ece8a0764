"""Relays that still answer, and cannot do their part."""

import lmdb
import pytest

from cbfs.errors import CbfsError
from tests.support.custody import PAST_DEATH, assert_whole, filled, head_holders, is_in_order, records, rounds_until


@pytest.mark.logs_errors
async def test_a_relay_whose_records_are_dead_is_replaced_and_comes_back_when_they_do(grid, monkeypatch):
    class Dead:
        def begin(self, **_):
            raise lmdb.PanicError("an update of the meta page failed")

        info = begin

    volume = await filled(grid)
    await grid.cluster.grow(7)
    await grid.upkeep()
    monkeypatch.setattr(grid.context(0).records._database, "_environment", Dead())
    with pytest.raises((lmdb.Error, CbfsError), match="meta page"):
        await grid.upkeep(0)
    for _ in range(3):
        await grid.upkeep(*range(1, 7))
        await grid.advance(PAST_DEATH)
    assert len(grid.shard_files(6)) == 3
    assert not grid.context(1).peers.pool.listed(grid.context(0).node_id).assignable

    monkeypatch.undo()
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)


async def test_the_next_holder_repairs_what_a_leader_that_does_no_upkeep_leaves(grid, monkeypatch):
    async def idle():
        pass

    volume = await filled(grid)
    await grid.cluster.grow(7)
    await grid.upkeep()
    head, (leader, *_, dead) = volume.repository.state.latest.head.pack, head_holders(grid, volume)
    monkeypatch.setattr(grid.cluster.relays[leader].upkeep, "round", idle)
    await grid.stop(dead)
    for _ in range(2):
        await grid.advance(PAST_DEATH)
        await grid.upkeep()
    assert head.object_id not in records(grid, 6, volume)
    await grid.advance(6 * PAST_DEATH)
    await grid.upkeep()
    assert records(grid, 6, volume)[head.object_id].version == 2
    await assert_whole(grid)
