from dataclasses import replace

import pytest

from cbfs.chain.custody import DrainRelay, ReinstateRelay
from cbfs.chain.records import RelayStatus
from cbfs.chain.requests import AddedObject
from cbfs.errors import AuthError, ConflictError, NotFoundError
from cbfs.ids import Digest, ObjectId
from tests.support.supply import holdings

pytestmark = pytest.mark.parameters(por_challenge_interval=100, por_response_window=10, volume_creation_fee=0)


async def holding(depot, stake=10_000):
    await depot.create()
    relay, stored = await depot.add_relay(stake), await depot.store()
    await depot.claim(relay, stored, index=5)
    return relay, stored


async def next_challenge(depot, relay):
    depot.advance((await depot.duties(relay)).next_challenge_at)
    return (await depot.duties(relay)).challenge


async def stay_silent(depot, relay, challenge):
    depot.advance(challenge.deadline)
    await depot.beat(relay)
    depot.advance(challenge.deadline + 1)
    return await depot.duties(relay)


async def miss(depot, relay, stored):
    await depot.claim(relay, stored)
    return await stay_silent(depot, relay, await next_challenge(depot, relay))


async def test_each_interval_asks_for_a_block_of_a_claimed_shard_and_a_true_proof_costs_nothing(depot):
    relay, stored = await holding(depot)
    idle, blocks = await depot.add_relay(), set()
    depot.advance(99)
    assert (await depot.duties(relay)).challenge is None
    for height in range(100, 1700, 100):
        challenge = await next_challenge(depot, relay)
        assert (challenge.object_id, challenge.shard_index, challenge.deadline) == (stored, 5, height + 10)
        blocks.add(challenge.block_index)
        depot.advance(challenge.deadline)
        await depot.other.submit(depot.proof_for(relay, challenge))
    assert len(blocks) > 1
    assert blocks <= set(range(5))
    assert (await depot.duties(idle)).challenge is None
    assert holdings(depot.node)["burned"] == 0


@pytest.mark.parametrize(
    "falsify",
    [
        lambda true: replace(true, block=true.block[1:]),
        lambda true: replace(true, block_path=(Digest.random(), *true.block_path[1:])),
        lambda true: replace(true, block_path=()),
        lambda true: replace(true, shard_path=true.shard_path[::-1]),
        lambda true: replace(true, shard_path=(*true.shard_path, Digest.random())),
    ],
)
async def test_a_proof_that_is_false_at_either_level_is_fraud(depot, falsify):
    relay, stored = await holding(depot)
    await depot.other.submit(falsify(depot.proof_for(relay, await next_challenge(depot, relay))))
    depot.advance(150)
    profile = (await depot.duties(relay)).profile
    assert (profile.stake_amount, profile.shards_lost, holdings(depot.node)["burned"]) == (9500, 1, 500)
    assert (await depot.survey(stored, node_id=relay)).objects[0].claimed_index is None
    assert await depot.topics() == ["ras.por.fraud"]


async def test_a_proof_of_another_shard_is_fraud(depot):
    relay, _ = await holding(depot)
    await depot.other.submit(depot.proof_for(relay, replace(await next_challenge(depot, relay), shard_index=0)))
    assert await depot.topics() == ["ras.por.fraud"]


async def test_only_the_operator_answers_once_and_in_time(depot):
    relay, _ = await holding(depot)
    old = depot.proof_for(relay, await next_challenge(depot, relay))
    with pytest.raises(AuthError):
        await depot.owner.submit(old)
    await depot.other.submit(old)
    with pytest.raises(NotFoundError):
        await depot.other.submit(old)
    new = depot.proof_for(relay, await next_challenge(depot, relay))
    with pytest.raises(NotFoundError):
        await depot.other.submit(old)
    depot.seconds = new.deadline + 1
    with pytest.raises(NotFoundError):
        await depot.other.submit(new)


async def test_three_misses_in_a_row_evict_and_the_relay_comes_back_with_its_stake_made_up(depot):
    relay, stored = await holding(depot)
    assert [(await miss(depot, relay, stored)).account.misses for _ in range(2)] == [1, 2]
    await depot.claim(relay, stored)
    await depot.other.submit(depot.proof_for(relay, await next_challenge(depot, relay)))
    *_, before, after = [await miss(depot, relay, stored) for _ in range(3)]
    assert (before.profile.status, before.profile.stake_amount) == (RelayStatus.ACTIVE, 9600)
    assert (after.profile.status, after.profile.stake_amount) == (RelayStatus.DISABLED, 8500)
    assert not (await depot.owner.relays())[0].assignable
    with pytest.raises(ConflictError, match="earns nothing"):
        await depot.claim(relay, stored)
    depot.advance(after.height + 599)
    with pytest.raises(ConflictError, match="in 1 blocks"):
        await depot.other.submit(ReinstateRelay(relay))
    depot.advance(after.height + 600)
    await depot.other.submit(ReinstateRelay(relay))
    [listed] = await depot.owner.relays()
    assert (listed.assignable, listed.profile.stake_amount, await depot.balance(depot.other)) == (True, 10_000, 88_500)
    assert (await miss(depot, relay, stored)).account.misses == 1


async def test_leaving_and_coming_back_does_not_clear_misses(depot):
    relay, stored = await holding(depot)
    for _ in range(2):
        await miss(depot, relay, stored)
    await depot.other.submit_all([DrainRelay(relay), depot.emptiness(relay), ReinstateRelay(relay)])
    assert (await miss(depot, relay, stored)).account.is_evicted


@pytest.mark.parameters(min_relay_stake=60)
async def test_a_relay_with_no_stake_left_to_lose_is_evicted(depot):
    duties = await miss(depot, *await holding(depot, stake=60))
    assert (duties.account.is_evicted, duties.profile.stake_amount, holdings(depot.node)["burned"]) == (True, 0, 60)


async def test_an_open_challenge_cannot_be_dodged(depot):
    relay, stored = await holding(depot)
    challenge = await next_challenge(depot, relay)
    await depot.claim(relay, dropped=[stored])
    assert (await depot.survey(stored, node_id=relay)).objects[0].claimed_index == 5
    await depot.other.submit(DrainRelay(relay))
    with pytest.raises(ConflictError, match="challenge"):
        await depot.other.submit(depot.emptiness(relay))
    assert (await stay_silent(depot, relay, challenge)).profile.stake_amount == 9900


@pytest.mark.parametrize("is_answered", [False, True])
async def test_releasing_the_object_voids_its_challenge(depot, is_answered):
    relay, stored = await holding(depot)
    challenge = await next_challenge(depot, relay)
    await depot.commit(released=(stored,))
    if is_answered:
        await depot.other.submit(replace(depot.proof_for(relay, challenge), block=b"gone"))
    duties = await stay_silent(depot, relay, challenge)
    assert (duties.challenge, duties.profile.stake_amount, duties.account.misses) == (None, 10_000, 0)
    assert await next_challenge(depot, relay) is None
    assert (await depot.survey(stored, node_id=relay)).objects[0].claimed_index is None


async def test_nobody_is_punished_when_the_ledger_hears_from_no_relay(depot):
    relay, _ = await holding(depot)
    assert await next_challenge(depot, relay)
    depot.advance(550)
    assert (await depot.duties(relay)).profile.stake_amount == 10_000


async def test_claims_last_through_a_soft_delete(depot):
    relay, stored = await holding(depot)
    await depot.owner.delete_volume(depot.volume_id)
    assert await next_challenge(depot, relay) is None
    await depot.owner.undelete_volume(depot.volume_id)
    assert (await next_challenge(depot, relay)).object_id == stored


async def test_claims_of_released_objects_do_not_hide_a_relay(depot):
    relay, stored = await holding(depot)
    request, stale = await depot.next_commit(), [ObjectId.random() for _ in range(60)]
    added = (AddedObject(each, 1, Digest.random()) for each in stale)
    await depot.commit(head=request.head, uploaded=(*request.uploaded, *added))
    await depot.claim(relay, *stale)
    await depot.commit(released=tuple(stale))
    assert (await next_challenge(depot, relay)).object_id == stored


@pytest.mark.parameters(max_volume_size=2**62)
@pytest.mark.parametrize("size", [0, 2**61])
async def test_no_size_that_a_writer_names_stops_the_timers(depot, size):
    await depot.create()
    relay, stored = await depot.add_relay(), await depot.commit(size)
    await depot.claim(relay, stored)
    assert (await next_challenge(depot, relay)).object_id == stored
