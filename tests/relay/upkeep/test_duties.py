import pytest

from cbfs.objects.erasure import Erasure
from relay.upkeep.proofs_and_pay import fetch_duties, perform_duties
from tests.support.custody import FILES, assert_whole, committed, filled, records
from tests.support.waiting import eventually

INTERVAL = 10_000


async def challenge_all(grid):
    """The relays' own tasks answer."""
    outcomes = grid.count("challenges_met") + grid.count("challenges_failed")
    await grid.advance(INTERVAL)
    for index in grid.running():
        grid.context(index).poll_now.set()

    async def all_have_tried():
        return grid.count("challenges_met") + grid.count("challenges_failed") >= outcomes + 6

    await eventually(all_have_tried)


@pytest.mark.parameters(por_challenge_interval=INTERVAL, por_response_window=1000)
async def test_relays_meet_real_challenges_heal_first_if_they_must_and_never_bluff(grid):
    await filled(grid)
    await grid.upkeep()
    grid.wipe(0)
    await challenge_all(grid)
    assert (grid.count("challenges_met"), grid.count("shards_healed"), len(grid.shard_files(0))) == (6, 1, 1)
    await grid.advance(1001)
    duties = [await fetch_duties(grid.context(index)) for index in range(6)]
    assert {(each.challenge, each.profile.stake_amount) for each in duties} == {(None, 10_000)}
    await grid.upkeep()
    await assert_whole(grid)

    grid.wipe(0, 1, 2)
    await challenge_all(grid)
    await grid.advance(1001)
    stakes = [(await fetch_duties(grid.context(index))).profile.stake_amount for index in range(6)]
    assert stakes == [10_000 - grid.context(0).parameters.por_miss_penalty] * 3 + [10_000] * 3


@pytest.mark.parameters(por_challenge_interval=INTERVAL, por_response_window=1000)
async def test_no_relay_answers_for_an_object_that_is_not_coded_as_its_volume_says(grid):
    """The ledger would check the proof against the wrong shape, and punish it as false."""
    volume = await grid.client.create("data")
    volume.repository.store.erasure = Erasure(2, 1)
    await committed(volume, FILES)
    await grid.upkeep()
    await grid.upkeep()
    assert {each.layout.erasure.k for index in range(6) for each in records(grid, index, volume).values()} == {2}
    await grid.advance(INTERVAL)
    for context in map(grid.context, range(6)):
        await perform_duties(context, await fetch_duties(context))
    await grid.advance(1001)
    assert {(await fetch_duties(grid.context(index))).profile.stake_amount for index in range(6)} == {10_000}
