import math
from functools import partial
from itertools import combinations, count

import pytest
import trio

from cbfs import IntegrityError, UnavailableError
from cbfs.relays.connection import RelayConnection
from cbfs.relays.download import ShardFetch
from tests.support.trees import noise
from tests.support.waiting import eventually

CONTENT = noise(200_000)


@pytest.fixture
async def stored(grid):
    volume = await grid.client.create("data")
    await volume.put("file", CONTENT)
    await volume.commit()
    return volume


async def read_afresh(grid):
    async with grid.connect(grid.identity) as client:
        volume = await client.open("data")
        return await volume.get("file"), volume.repository.store.traffic.damaged_shards


@pytest.mark.slow
async def test_any_two_relays_can_lose_their_shards(grid, stored):
    for pair in combinations(range(6), 2):
        for index in pair:
            grid.shards(index).rename(grid.shards(index).with_name("aside"))
        assert (await read_afresh(grid))[0] == CONTENT
        for index in pair:
            grid.shards(index).with_name("aside").rename(grid.shards(index))


async def test_three_lost_relays_are_an_error(grid, stored):
    grid.wipe(0, 2, 4)
    with pytest.raises(IntegrityError, match="only 3 of the 4 shards"):
        await read_afresh(grid)
    report = await stored.verify()
    assert report.lost == report.objects > 0
    assert not report.healthy


async def test_two_stopped_relays_do_not_stop_a_read_and_three_are_an_outage(grid, stored):
    await grid.stop(1, 3)
    assert (await read_afresh(grid))[0] == CONTENT
    await grid.stop(5)
    with pytest.raises(UnavailableError):
        await read_afresh(grid)


@pytest.mark.slow
async def test_a_flipped_byte_in_any_shard_is_read_around_reported_and_repaired(grid, stored, monkeypatch):
    # On a busy machine a spare could overtake the damaged shard, or its relay be taken for a slow one.
    monkeypatch.setattr(ShardFetch, "_hedge_delay", lambda *_: math.inf)
    monkeypatch.setattr(RelayConnection, "is_farther_than", lambda *_: False)
    monkeypatch.setattr(RelayConnection, "is_deprioritised", False)
    reported = 0
    for index in range(6):
        for path in grid.shard_files(index):
            shard = bytearray(path.read_bytes())
            shard[len(shard) // 2] ^= 1
            path.write_bytes(shard)
        content, damaged = await read_afresh(grid)
        reported += damaged
        report = await stored.verify()
        assert (content, report.objects, report.degraded, report.lost) == (CONTENT, 3, 3, 0)
        assert list(report.bad_shards.values()) == [3]
        assert (await stored.verify(repair=True)).repaired == 3
    assert reported >= 12
    assert (await stored.verify()).healthy


async def test_a_write_counts_at_five_relays_and_repair_adds_the_sixth(grid):
    volume = await grid.client.create("data")
    await grid.stop(0)
    await volume.put("file", CONTENT)
    await volume.commit()
    assert (await volume.verify()).degraded == 3
    await grid.start(0)

    async def is_repaired():
        return (await volume.verify(repair=True)).healthy

    await eventually(is_repaired)
    # The catalog's hints do not name the sixth relay, so this read must ask for the placements.
    grid.wipe(1, 2)
    assert (await read_afresh(grid))[0] == CONTENT


async def test_a_write_to_four_relays_does_not_count_and_can_be_sent_again(grid):
    volume = await grid.client.create("data")
    await grid.stop(0, 1)
    await volume.put("file", CONTENT)
    with pytest.raises(UnavailableError, match="4 of the 5"):
        await volume.commit()
    assert (await grid.client.open("data")).head.number == 0
    await grid.start(0, 1)

    async def is_committed():
        try:
            return await volume.commit()
        except UnavailableError:
            return False

    await eventually(is_committed)
    assert (await read_afresh(grid))[0] == CONTENT


async def test_an_object_that_was_stored_in_part_is_sent_again_as_the_same_bytes(grid, monkeypatch):
    volume = await grid.client.create("data")
    access, calls = volume.repository.store.access, count()
    put_placement = access.put_placement

    async def failing_at_first(relay, record, expected_version):
        await put_placement(relay, record, expected_version)
        if next(calls) < 12:
            raise UnavailableError("the answer was lost")

    monkeypatch.setattr(access, "put_placement", failing_at_first)
    await volume.put("file", CONTENT)
    for _ in range(2):
        with pytest.raises(UnavailableError, match="placement"):
            await volume.commit()
    await volume.commit()
    assert (await volume.verify()).healthy
    assert (await read_afresh(grid))[0] == CONTENT


async def test_a_spare_relay_stands_in_for_a_stopped_one(grid):
    await grid.cluster.grow(7)
    volume = await grid.client.create("data")
    await grid.stop(2)
    await volume.put("file", CONTENT)
    await volume.commit()
    assert (await volume.verify()).healthy


class Stall:
    """Holds one relay's shard transfers until it is told to let them through."""

    def __init__(self, access, relay, monkeypatch):
        self.released = trio.Event()
        for name in ("put_shard", "get_shard"):
            monkeypatch.setattr(access, name, partial(self._held, getattr(access, name), relay))

    async def _held(self, call, stalled, relay, *arguments, **options):
        if relay is stalled:
            await self.released.wait()
        return await call(relay, *arguments, **options)


async def test_a_write_goes_on_without_a_lagging_relay_whose_shards_follow(grid, stored, monkeypatch):
    store = stored.repository.store
    laggard = store.pool.all()[0]
    stall = Stall(store.access, laggard, monkeypatch)
    for _ in range(3):
        laggard.record_write(trio.current_time(), is_late=True)
    await stored.put("more", noise(100_000, 1))
    await stored.commit()
    assert len(store.degraded) == 3

    async def has_caught_up():
        return not store.degraded

    stall.released.set()
    await eventually(has_caught_up)
    assert (await stored.verify()).healthy


async def test_one_stall_does_not_make_a_relay_a_laggard_however_many_writes_it_held_up(stored):
    relay, sent_at = stored.repository.store.pool.all()[0], trio.current_time()
    for _ in range(10):
        relay.record_write(sent_at, is_late=True)
    assert not relay.is_lagging


async def test_a_read_asks_a_spare_when_a_relay_stalls(grid, stored, monkeypatch):
    async with grid.connect(grid.identity) as client:
        volume = await client.open("data")
        for relay in client.pool.all():
            with monkeypatch.context() as patch:
                Stall(volume.repository.store.access, relay, patch)
                assert await volume.repository.store.fetch(volume.repository.state.latest.head.pack)
