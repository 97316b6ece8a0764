"""Custody under the genesis that nobody has tuned."""

from cbfs.chain.parameters import Parameters


async def test_a_challenge_comes_at_600_blocks_and_a_miss_at_651_costs_stake_standing_and_the_claim(depot):
    await depot.create()
    relay, stored = await depot.add_relay(), await depot.store()
    await depot.claim(relay, stored)
    depot.advance(599)
    assert (await depot.duties(relay)).challenge is None
    depot.advance(650)
    await depot.beat(relay)
    assert (await depot.duties(relay)).challenge.deadline == 650
    depot.advance(651)
    profile = (await depot.duties(relay)).profile
    assert (profile.stake_amount, profile.shards_lost) == (9900, 1)
    assert (await depot.survey(stored, node_id=relay)).objects[0].claimed_index is None


def test_a_relay_beats_often_enough_to_stay_assignable():
    usual = Parameters()
    assert usual.relay_heartbeat_ms / 1000 < usual.max_relay_health - usual.min_health_for_assignment
