import errno
import shutil
from dataclasses import replace

import pytest

from cbfs.errors import CapacityError, NotFoundError, UnavailableError
from cbfs.relays.protocol import Operation, Scope
from tests.support.custody import (
    DAY,
    assert_whole,
    filled,
    head_holders,
    is_in_order,
    records,
    rot_records,
    rounds_until,
    shards_on_disk,
)


def flip(path):
    shard = path.read_bytes()
    path.write_bytes(bytes([shard[0] ^ 1]) + shard[1:])


async def test_missing_corrupt_and_wiped_shards_come_back_with_no_client(grid):
    async with grid.connect(grid.identity) as writer:
        volume = await writer.create("data")
        await volume.put("file", b"x" * 100_000)
        await volume.commit()
    whole = shards_on_disk(grid)
    await grid.upkeep()
    assert grid.count("shards_healed") == 0

    missing, flipped, cut = grid.shard_files(0)
    missing.unlink()
    flip(flipped)
    cut.write_bytes(b"")
    grid.wipe(1)
    # The relay is full by its own count until it notices what it has lost.
    grid.context(1).shards.capacity_bytes = used = grid.context(1).shards.used_bytes
    await grid.upkeep()
    assert (shards_on_disk(grid), grid.count("shards_healed")) == (whole, 6)
    assert grid.context(1).shards.used_bytes == used

    await grid.stop(2, 3)
    grid.wipe(2, 3)
    for index in (2, 3):
        shutil.rmtree(grid.shards(index).with_name("records"))
    await grid.start(2, 3)
    await rounds_until(grid, lambda: shards_on_disk(grid) == whole)
    assert is_in_order(grid, volume)
    assert grid.context(2).records.pointer(volume.info.volume_id).pointer.commit.number == 1
    await assert_whole(grid, {"file": b"x" * 100_000})


async def test_records_that_have_rotted_come_back_with_their_shards(grid):
    volume = await filled(grid)
    await grid.upkeep()
    whole = shards_on_disk(grid)
    assert rot_records(grid, 0, b"placement:", b"holding:", b"pointer:") == 7
    grid.wipe(0)
    await rounds_until(grid, lambda: shards_on_disk(grid) == whole)
    assert is_in_order(grid, volume)
    assert grid.context(0).records.pointer(volume.info.volume_id).pointer.commit.number == 1


async def test_rot_that_leaves_no_trace_on_the_file_is_healed_once_a_peer_or_the_scrub_meets_it(grid, monkeypatch):
    volume = await filled(grid)
    monkeypatch.setattr(grid.context(0).shards, "modified_ns", lambda *_: 1)
    await grid.upkeep()
    whole = shards_on_disk(grid)
    for path in grid.shard_files(0):
        flip(path)
    await grid.upkeep(0)
    assert grid.count("shards_healed") == 0

    record, node_id = next(iter(records(grid, 0, volume).values())), grid.context(0).node_id
    scope = Scope(volume.info.volume_id, "")
    with pytest.raises(NotFoundError):
        await grid.context(1).peers.call(
            node_id, Operation.GET_SHARD, scope, record.object_id, record.index_of(node_id)
        )
    await grid.upkeep(0)
    assert grid.count("shards_healed") == 1
    await grid.advance(7 * DAY)
    await grid.upkeep(0)
    assert shards_on_disk(grid) == whole
    await assert_whole(grid)


async def test_an_object_beyond_repair_is_left_as_it_is_until_a_shard_returns(grid):
    await filled(grid)
    whole = shards_on_disk(grid)
    aside = grid.shards(2).rename(grid.shards(2).with_name("aside"))
    grid.wipe(0, 1)
    left = shards_on_disk(grid)
    await grid.upkeep()
    assert (shards_on_disk(grid), grid.count("repairs_failed")) == (left, 9)
    aside.rename(grid.shards(2))
    await grid.upkeep()
    assert shards_on_disk(grid) == whole
    await assert_whole(grid)


async def test_a_relay_whose_disk_takes_no_writes_gives_its_lost_shards_to_a_spare(grid, monkeypatch):
    def fail(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    volume = await filled(grid)
    await grid.cluster.grow(7)
    grid.wipe(0)
    monkeypatch.setattr(grid.context(0).shards, "put", fail)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    assert len(grid.shard_files(6)) == 3
    await assert_whole(grid)


async def test_trouble_with_one_volume_or_with_reports_stops_no_other_repair(grid, monkeypatch):
    await filled(grid, name="other")
    await filled(grid)
    context, whole, failed = grid.context(0), shards_on_disk(grid), []
    post = context.ledger.post

    async def post_but_for_the_first_volume(kind, path, query):
        if not failed:
            failed.append(query.volume_id)
            raise UnavailableError("the survey timed out")
        return await post(kind, path, query)

    async def refuse(_):
        raise CapacityError("the account cannot pay the fee")

    grid.wipe(0)
    with monkeypatch.context() as patch:
        patch.setattr(context.ledger, "post", post_but_for_the_first_volume)
        patch.setattr(context.ledger, "submit", refuse)
        await grid.upkeep(0)
        assert len(grid.shard_files(0)) == 3
        await grid.upkeep(0)
    assert shards_on_disk(grid) == whole
    await assert_whole(grid)


async def test_shards_are_read_and_their_records_found_again_when_the_records_are_lost(grid):
    volume = await filled(grid)
    volume_id, hinted = volume.info.volume_id, volume.repository.state.latest.head.pack
    for index in range(6):
        grid.context(index).records.forget(volume_id, [hinted.object_id])
    # Each is now on a relay that the hints give another shard to, as after many moves.
    rotated = tuple(
        each._replace(node_id=hinted.holders[position - 1].node_id) for position, each in enumerate(hinted.holders)
    )
    store = volume.repository.store
    assert await store.fetch(replace(hinted, holders=rotated)) == await store.fetch(hinted)

    grid.context(head_holders(grid, volume)[5]).records.swap_placement(volume_id, hinted.placement(), 0)
    await rounds_until(grid, lambda: is_in_order(grid, volume))
    await assert_whole(grid)


async def test_a_new_shard_is_read_once_by_upkeep_and_a_relay_that_is_always_busy_still_heals(grid, monkeypatch):
    await filled(grid)
    context, whole, reads = grid.context(0), shards_on_disk(grid), []
    get = context.shards.get
    monkeypatch.setattr(context.shards, "get", lambda *key: reads.append(key) or get(*key))
    for index in range(6):
        await grid.upkeep(index)
    assert len(reads) == 3
    grid.wipe(0)
    with context.pacer.serving():
        await grid.upkeep(0)
    assert shards_on_disk(grid) == whole
