"""Up to M relays lie together. No other drops a shard for it, and every repair is still made."""

from dataclasses import replace

import pytest

from cbfs.crypto.hashes import digest
from cbfs.errors import NotFoundError
from cbfs.ids import Digest
from cbfs.objects.placement import LAST_VERSION
from relay.upkeep import holders, rounds
from relay.upkeep.reconciler import Reconciler
from tests.support.custody import PAST_DEATH, assert_whole, filled, head_holders, is_in_order, records, rounds_until
from tests.support.liars import Liar, moved, shards_of
from tests.support.waiting import eventually

SCHEMES = ["4+2", "2+2", "2+1"]


class Scene:
    """The head object of a volume, whose holders are listed by index, and the relays that have none of it."""

    def __init__(self, grid, volume):
        self.grid, self.volume, self.volume_id = grid, volume, volume.info.volume_id
        self.record = volume.repository.state.latest.head.pack.placement()
        self.erasure, self.holders = self.record.layout.erasure, head_holders(grid, volume)
        self.spares = [each for each in grid.running() if each not in self.holders]
        self.shards, self.liars = shards_of(grid, volume, self.record), []

    def corrupt(self, *indices):
        self.liars = [Liar(self.grid, index, self.volume) for index in indices]
        return self.liars

    def honest(self):
        return [each for each in self.grid.running() if each not in [liar.index for liar in self.liars]]

    def held(self):
        """As (index, relay), on the honest relays that are running."""
        return {
            (index, relay)
            for relay in self.honest()
            for index, shard in self.shards.items()
            if self.grid.context(relay).shards.get(self.volume_id, self.record.object_id, index) == shard
        }

    def is_on_honest_relays(self, *indices):
        """And every honest relay that has a shard knows where those are."""
        held = self.held()
        views = [records(self.grid, relay, self.volume).get(self.record.object_id) for _, relay in held]
        return all(
            view and index in (named := dict(view.assignments)) and (index, self.grid.index_of(named[index])) in held
            for view in views
            for index in indices
        )

    async def wait_until(self, condition, most=12):
        for _ in range(most):
            await self.grid.advance(4 * PAST_DEATH)
            await self.grid.upkeep()
            if condition():
                return
        raise AssertionError(f"the condition did not hold, with shards at {sorted(self.held())}")


async def scene_of(grid, erasure, relays=6):
    volume = await filled(grid, {}, erasure=erasure)
    await volume.put("file", b"small")
    await volume.commit()
    await grid.cluster.grow(relays)
    await grid.upkeep()
    return Scene(grid, volume)


async def assert_readable(scene):
    async with scene.grid.connect(scene.grid.identity) as client:
        assert await (await client.open("data")).get("file") == b"small"


@pytest.mark.parametrize("erasure", SCHEMES)
async def test_records_with_higher_versions_make_no_relay_drop_its_shard(grid, erasure):
    scene = await scene_of(grid, erasure)
    liars, record = scene.corrupt(*scene.holders[-scene.erasure.m :]), scene.record
    before = scene.held()
    for version, index in [(2, 0), (3, 1), (LAST_VERSION, 0)]:
        forged = moved(record, version, **{f"i{index}": liars[0].node_id})
        for liar in liars:
            liar.keep(forged, scene.shards)
            await liar.spread(forged)
        for _ in range(3):
            await grid.upkeep()
    assert before <= scene.held()
    await grid.stop(*(liar.index for liar in liars))
    await assert_readable(scene)


@pytest.mark.parametrize("erasure", ["2+2", "2+1"])
async def test_outsiders_that_have_every_shard_take_the_place_of_no_holder(grid, erasure):
    scene = await scene_of(grid, erasure)
    outsider, *others = scene.corrupt(scene.spares[0], *scene.holders[1 : scene.erasure.m])
    before, forged = scene.held(), moved(scene.record, 2, i0=outsider.node_id)
    for liar in (outsider, *others):
        liar.keep(forged, scene.shards)
        await liar.spread(forged)
    for _ in range(3):
        await grid.advance(PAST_DEATH)
        await grid.upkeep()
    assert before <= scene.held()
    assert scene.is_on_honest_relays(*(index for index, _ in before))


@pytest.mark.parametrize("erasure", ["4+2", "2+2"])
async def test_a_liar_that_leads_vouches_for_the_dead_and_claims_the_last_version_stops_no_repair(grid, erasure):
    scene = await scene_of(grid, erasure, 7)
    [liar], last = scene.corrupt(scene.holders[0]), scene.erasure.total - 1
    view = liar.context.peers.view
    liar.context.peers.view = lambda run_id: replace(view(run_id), height=2**40)
    liar.keep(forged := replace(scene.record, version=LAST_VERSION))
    await liar.spread(forged)
    await grid.stop(scene.holders[last])
    await scene.wait_until(lambda: scene.is_on_honest_relays(last))


@pytest.mark.parametrize("erasure", SCHEMES)
async def test_relays_that_list_their_shards_and_serve_none_are_replaced(grid, erasure):
    async def withhold(*_):
        raise NotFoundError("it does not have the shard")

    scene = await scene_of(grid, erasure, 8)
    for liar in scene.corrupt(*scene.holders[: scene.erasure.m]):
        answer = liar.context.peers.authenticate

        async def authenticate(request, answer=answer):
            return await (withhold if request.op.name == "GET_SHARD" else answer)(request)

        liar.context.peers.authenticate = authenticate
    await scene.wait_until(lambda: scene.is_on_honest_relays(*scene.shards))


@pytest.mark.parametrize("erasure", SCHEMES)
async def test_a_relay_that_has_lost_its_record_is_not_given_a_false_layout(grid, erasure):
    scene = await scene_of(grid, erasure)
    victim, layout = grid.context(scene.holders[0]), scene.record.layout
    false_shards = [bytes(each) for each in scene.erasure.split(b"x" * layout.ciphertext_size)]
    forged = replace(scene.record, version=9, layout=replace(layout, shard_hashes=tuple(map(digest, false_shards))))
    victim.records.forget(scene.volume_id, [forged.object_id])
    for liar in scene.corrupt(*scene.holders[-scene.erasure.m :]):
        liar.keep(forged, enumerate(false_shards))
        await liar.spread(forged)
    before = scene.held()
    for _ in range(2):
        await grid.upkeep()
    assert scene.held() == before
    assert victim.records.placement(scene.volume_id, forged.object_id).layout == layout


@pytest.mark.parametrize("planted", ["another layout", "another index"])
async def test_what_was_planted_on_the_only_spare_stops_no_repair_and_is_collected(grid, planted):
    """A runner can plant the first, and a relay the second."""
    scene = await scene_of(grid, "4+2", 7)
    spare, record = grid.context(6), scene.record
    if planted == "another layout":
        hashes = (digest(b"junk"), *(Digest.random() for _ in range(5)))
        forged = replace(
            moved(record, LAST_VERSION, i0=spare.node_id), layout=replace(record.layout, shard_hashes=hashes)
        )
        index, shard = 0, b"junk"
    else:
        forged, index, shard = moved(record, LAST_VERSION, i3=spare.node_id), 3, scene.shards[3]
    await grid.stop(scene.holders[0])
    spare.shards.put(scene.volume_id, record.object_id, index, shard)
    spare.records.replace_placement(scene.volume_id, None, forged)
    for _ in range(3):
        await grid.advance(PAST_DEATH)
        await grid.upkeep(*scene.holders[1:])
    assert (0, 6) in scene.held()
    await rounds_until(grid, lambda: is_in_order(grid, scene.volume))
    await assert_whole(grid, {"file": b"small"})


async def test_two_relays_with_the_same_shard_do_not_each_leave_it_to_the_other(no_rounds_unasked, grid, monkeypatch):
    """Liars tell each that the other is the holder, and each has a record that says so."""
    scene = await scene_of(grid, "2+2")
    first, second = grid.context(scene.holders[0]), grid.context(scene.spares[0])
    record = scene.record
    first.records.replace_placement(scene.volume_id, record, moved(record, 2, i0=second.node_id))
    second.records.replace_placement(scene.volume_id, None, record)
    second.shards.put(scene.volume_id, record.object_id, 0, scene.shards[0])
    monkeypatch.setattr(holders, "choose_holders", lambda evidence: dict(evidence.record.assignments))
    monkeypatch.setattr(holders.Evidence, "votes", lambda *_: 9)
    with monkeypatch.context() as patch:
        # The first gives up its claim in this round.
        patch.setattr(holders, "may_drop", lambda *_: False)
        await grid.upkeep(scene.holders[0])
    ask, drop, ready = (
        rounds.ask_holders,
        Reconciler.drop_spare_copies,
        {"to withdraw": [], "to ask": [], "to drop": []},
    )

    async def together(step):
        async def are_both_ready():
            return len(ready[step]) == 2

        ready[step].append(None)
        await eventually(are_both_ready)

    async def ask_together(context, volume_id, cases):
        if any(case.spare_copies for case in cases):
            await together("to ask")
        await ask(context, volume_id, cases)
        if len(ready["to withdraw"]) < 2:
            # Each must have seen the other's copy before either stops listing its own.
            await together("to withdraw")

    async def drop_together(tending):
        await together("to drop")
        await drop(tending)

    monkeypatch.setattr(rounds, "ask_holders", ask_together)
    monkeypatch.setattr(Reconciler, "drop_spare_copies", drop_together)
    await grid.upkeep(scene.holders[0], scene.spares[0])
    assert len(ready["to drop"]) == 2
    assert {index for index, _ in scene.held()} == {0, 1, 2, 3}


async def test_a_layout_whose_shards_are_of_different_sizes_stops_no_round(grid):
    scene = await scene_of(grid, "2+2")
    victim, uneven = grid.context(scene.holders[0]), [b"a", b"bb", b"ccc", b"dddd"]
    forged = replace(scene.record, layout=replace(scene.record.layout, shard_hashes=tuple(map(digest, uneven))))
    victim.records.forget(scene.volume_id, [forged.object_id])
    for liar in scene.corrupt(*scene.holders[2:]):
        liar.keep(forged, {2: uneven[2], 3: uneven[3]})
    await grid.upkeep(scene.holders[0])
    assert victim.records.placement(scene.volume_id, forged.object_id) == scene.record


@pytest.mark.parametrize("erasure", ["4+2", "2+2"])
async def test_a_client_repairs_and_rebalances_beside_a_liar(grid, erasure):
    scene = await scene_of(grid, erasure, 7)
    [liar], last = scene.corrupt(scene.holders[1]), scene.erasure.total - 1
    liar.keep(moved(scene.record, LAST_VERSION, i0=liar.node_id, i1=grid.context(scene.holders[0]).node_id))
    grid.wipe(scene.holders[last])
    await grid.client.pool.relist()
    report = await scene.volume.verify(repair=True)
    assert (report.repaired > 0, report.healthy) == (True, True)
    assert scene.is_on_honest_relays(0, last)

    await grid.advance(0)
    assert (await scene.volume.rebalance()).failed == 0
    assert scene.is_on_honest_relays(0, last)


async def test_a_record_with_two_holders_swapped_is_put_right(grid):
    """Each of the two has both shards, and at 2+2 neither may drop one until every record agrees."""
    scene = await scene_of(grid, "2+2")
    record, (first, second, _, misled) = scene.record, map(grid.context, scene.holders)
    for context, index in ((first, 1), (second, 0)):
        context.shards.put(scene.volume_id, record.object_id, index, scene.shards[index])
    swapped = moved(record, 2, i0=second.node_id, i1=first.node_id)
    old = misled.records.placement(scene.volume_id, record.object_id)
    misled.records.replace_placement(scene.volume_id, old, swapped)
    await scene.wait_until(lambda: scene.held() == set(enumerate(scene.holders)))
