from dataclasses import replace

import pytest

from cbfs.chain.custody import MAX_SURVEYED, DrainRelay, ReinstateRelay, ReportShards, UnstakeRelay
from cbfs.chain.records import RelayStatus
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import ObjectId, VolumeId


@pytest.mark.parameters(relay_unstake_delay=50)
async def test_a_relay_drains_disables_itself_and_gets_its_stake_after_the_delay(depot):
    await depot.create()
    relay, stored = await depot.add_relay(), await depot.commit()
    await depot.claim(relay, stored)
    for early in (depot.emptiness(relay), UnstakeRelay(relay), ReinstateRelay(relay)):
        with pytest.raises(ConflictError):
            await depot.other.submit(early)
    await depot.other.submit(DrainRelay(relay))
    assert not (await depot.owner.relays())[0].assignable
    with pytest.raises(ConflictError, match="finish draining"):
        await depot.other.submit(UnstakeRelay(relay))
    with pytest.raises(AuthError, match="identity key"):
        await depot.other.submit(replace(depot.emptiness(relay), signature=bytes(64)))
    depot.advance(10)
    await depot.other.submit(depot.emptiness(relay))
    assert (await depot.survey(stored, node_id=relay)).objects[0].claimed_index is None
    depot.advance(59)
    with pytest.raises(ConflictError, match="1 more"):
        await depot.other.submit(UnstakeRelay(relay))
    depot.advance(60)
    await depot.other.submit(UnstakeRelay(relay))
    assert (await depot.owner.relays(), await depot.balance(depot.other)) == ((), 100_000)
    assert await depot.topics() == ["ras.relay.draining", "ras.relay.disabled"]


async def test_the_governor_may_start_a_drain_and_only_the_operator_does_the_rest(depot):
    relay = await depot.add_relay()
    with pytest.raises(AuthError):
        await depot.owner.submit(DrainRelay(relay))
    await depot.governor.submit(DrainRelay(relay))
    for instruction in (depot.emptiness(relay), ReinstateRelay(relay), UnstakeRelay(relay)):
        with pytest.raises(AuthError, match="another account"):
            await depot.owner.submit(instruction)
    await depot.other.submit(ReinstateRelay(relay))
    assert (await depot.duties(relay)).profile.status is RelayStatus.ACTIVE


async def test_a_report_claims_only_shards_of_live_objects(depot):
    async def claimed():
        return [each.claimed_index for each in (await depot.survey(*objects, node_id=relay)).objects]

    await depot.create()
    relay, released = await depot.add_relay(), await depot.commit()
    objects = live, *_ = await depot.commit(released=(released,)), released, ObjectId.random()
    await depot.claim(relay, live, index=6)
    assert await claimed() == [None, None, None]
    await depot.claim(relay, *objects, live, index=2)
    assert await claimed() == [2, None, None]
    await depot.claim(relay, live, index=3, dropped=[live])
    assert await claimed() == [3, None, None]
    await depot.other.submit(ReportShards(relay, VolumeId.random(), (), objects))
    await depot.claim(relay, dropped=objects * 2)
    assert await claimed() == [None, None, None]
    with pytest.raises(InvalidError, match="too long"):
        await depot.claim(relay, dropped=[live] * (2 * MAX_SURVEYED + 1))
    with pytest.raises(AuthError):
        await depot.owner.submit(ReportShards(relay, depot.volume_id, (), ()))
