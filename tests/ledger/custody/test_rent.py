import pytest

from cbfs.chain.custody import ClaimSettlement, GcStatus, ReportTransfers, Served
from cbfs.chain.instructions import TopUpVolume, Transfer
from cbfs.chain.prices import GIBIBYTE, blocks_of_reserve
from cbfs.chain.records import VolumeStatus
from cbfs.errors import AuthError, CapacityError, ConflictError, NotFoundError
from cbfs.ids import VolumeId
from ledger.log.entries import Tick
from ledger.rules.custody import collection
from tests.support.depot import Depot
from tests.support.supply import holdings

pytestmark = pytest.mark.parameters(
    rent_epoch=100,
    storage_grace=200,
    volume_delete_grace=150,
    storage_fee_per_gib_epoch=GIBIBYTE,
    transfer_fee_per_gib=GIBIBYTE,
    volume_creation_fee=0,
    por_challenge_interval=10**6,
)


async def earnings(depot, *relays):
    return [(await depot.duties(each)).account.claimable for each in relays]


async def test_a_tenth_of_rent_is_burned_and_the_rest_goes_by_shards_held(depot):
    await depot.create(reserve=5000)
    relays, objects = [await depot.add_relay() for _ in range(3)], [await depot.commit(500) for _ in range(2)]
    await depot.claim(relays[0], *objects)
    await depot.claim(relays[1], objects[0], index=1)
    assert blocks_of_reserve(await depot.volume(), await depot.owner.parameters()) == 300
    depot.advance(199)
    assert ((await depot.volume()).balance_reserved, holdings(depot.node)["burned"]) == (3500, 150)
    assert await earnings(depot, *relays) == [900, 450, 0]
    with pytest.raises(AuthError):
        await depot.owner.submit(ClaimSettlement(relays[0]))
    await depot.other.submit_all([ClaimSettlement(relays[0])] * 2)
    assert (await depot.balance(depot.other), await earnings(depot, *relays)) == (70_900, [0, 450, 0])


async def test_rent_that_no_relay_has_earned_is_burned(depot):
    await depot.create(reserve=150)
    await depot.commit()
    depot.advance(100)
    assert holdings(depot.node)["burned"] == 150


async def test_keeping_claims_of_released_objects_does_not_multiply_a_share(depot):
    await depot.create(reserve=1500)
    honest, hoarder, old = await depot.add_relay(), await depot.add_relay(), [await depot.commit() for _ in range(4)]
    await depot.claim(hoarder, *old)
    live = await depot.commit(1000, released=tuple(old))
    for index, relay in enumerate((honest, hoarder)):
        await depot.claim(relay, live, index=index)
    depot.advance(100)
    assert await earnings(depot, honest, hoarder) == [675, 675]


@pytest.mark.parameters(storage_fee_per_gib_epoch=1)
async def test_a_fee_too_small_to_divide_goes_round_the_relays(depot):
    await depot.create(reserve=100)
    relays, objects = [await depot.add_relay() for _ in range(3)], [await depot.commit() for _ in range(12)]
    for index, relay in enumerate(relays):
        await depot.claim(relay, *objects, index=index)
    depot.advance(1200)
    assert all(3 <= each <= 5 for each in await earnings(depot, *relays))


async def test_an_unpaid_volume_is_read_only_until_anyone_tops_it_up(depot):
    await depot.create(reserve=299)
    stored = await depot.commit()
    depot.advance(399)
    volume = await depot.volume()
    assert (volume.status, volume.status_since, volume.balance_reserved) == (VolumeStatus.GRACE_PERIOD, 200, 149)
    assert (await depot.survey(stored)).objects[0].status is GcStatus.LIVE
    with pytest.raises(AuthError, match="top-up"):
        await depot.commit()
    await depot.other.submit(TopUpVolume(depot.volume_id, 1))
    await depot.commit(0)
    depot.advance(400)
    assert (await depot.volume()).status is VolumeStatus.ACTIVE


async def test_a_volume_unpaid_through_its_grace_is_purged(depot):
    await depot.create(reserve=149)
    await depot.commit()
    born = (await depot.volume()).created_at_ms
    depot.advance(299)
    assert (await depot.survey()).ended_incarnations == ()
    depot.advance(300)
    assert (await depot.survey()).ended_incarnations == (born,)
    assert (await depot.owner.volumes(), await depot.balance(depot.owner)) == ((), 100_000)
    assert await depot.topics() == ["ras.volume.grace_period", "ras.volume.garbage_collecting"]


async def test_a_deleted_volume_pays_rent_and_comes_back_if_it_can_go_on_paying(depot):
    await depot.create(reserve=150)
    stored = await depot.commit()
    await depot.owner.delete_volume(depot.volume_id)
    depot.advance(149)
    assert (await depot.survey(stored)).objects[0].status is GcStatus.LIVE
    with pytest.raises(CapacityError, match="top-up"):
        await depot.owner.undelete_volume(depot.volume_id)
    await depot.owner.submit(TopUpVolume(depot.volume_id, 300))
    await depot.owner.undelete_volume(depot.volume_id)
    depot.advance(300)
    assert (await depot.volume()).status is VolumeStatus.ACTIVE


async def test_a_purge_goes_in_bounded_steps_and_leaves_the_name_clean(depot, monkeypatch):
    monkeypatch.setattr(collection, "_ROWS_IN_ONE_TICK", 2)
    await depot.create(reserve=1000)
    relay, objects = await depot.add_relay(), [await depot.commit() for _ in range(3)]
    await depot.claim(relay, *objects)
    old = await depot.mark()
    await depot.owner.delete_volume(depot.volume_id)
    depot.advance(150)
    with pytest.raises(ConflictError, match="too long ago"):
        await depot.owner.undelete_volume(depot.volume_id)
    # Twelve rows of objects and commits, and then three claims.
    depot.advance(206)
    with pytest.raises(ConflictError, match="being removed"):
        await depot.create()
    depot.advance(207)
    with pytest.raises(NotFoundError):
        await depot.volume()
    assert await depot.balance(depot.owner) == 100_000 - 450
    await depot.create(reserve=150)
    new = await depot.commit()
    survey = await depot.survey(new, *objects, node_id=relay, marks=[old, await depot.mark()])
    assert (survey.may_lack_commits, survey.ended_incarnations) == (False, (old.incarnation,))
    assert [(each.status, each.claimed_index) for each in survey.objects] == [(GcStatus.LIVE, None)] + 3 * [
        (GcStatus.UNKNOWN, None)
    ]
    before = await earnings(depot, relay)
    depot.advance(300)
    assert await earnings(depot, relay) == before


async def test_transfer_fees_are_reported_once_an_epoch_and_bounded_by_what_the_relay_holds(depot):
    async def report(relay, size):
        served = Served(depot.volume_id, size), Served(depot.volume_id, size), Served(VolumeId.random(), size)
        await depot.other.submit(ReportTransfers(relay, served))
        return 90_000 - await depot.balance(depot.owner)

    await depot.create(reserve=10_000)
    relay, stranger = await depot.add_relay(), await depot.add_relay()
    await depot.claim(relay, await depot.commit(400))
    assert await report(stranger, 70) == 0
    assert [await report(relay, 70)] == await earnings(depot, relay) == [70]
    with pytest.raises(ConflictError, match="this epoch"):
        await report(relay, 70)
    depot.advance(100)
    assert await report(relay, 2**64 - 1) == 70 + 10 * 100
    depot.advance(200)
    await depot.owner.submit(Transfer(depot.identities[2].address, await depot.balance(depot.owner) - 5))
    assert await report(relay, 70) == 90_000


async def test_with_no_prices_a_volume_with_no_reserve_lasts(tmp_path):
    with Depot(tmp_path) as depot:
        await depot.create()
        await depot.commit(10**9)
        for day in range(1, 4):
            depot.seconds = day * 86_400
            depot.node.submit(Tick())
        assert (await depot.volume()).status is VolumeStatus.ACTIVE
        assert blocks_of_reserve(await depot.volume(), await depot.owner.parameters()) is None
