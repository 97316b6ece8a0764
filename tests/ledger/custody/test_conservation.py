import random
from contextlib import suppress
from dataclasses import replace

import pytest

from cbfs.chain.custody import ClaimSettlement, DrainRelay, ReinstateRelay, ReportTransfers, Served, UnstakeRelay
from cbfs.chain.instructions import TopUpVolume, Transfer
from cbfs.chain.prices import GIBIBYTE
from cbfs.errors import CbfsError
from cbfs.ids import ObjectId
from tests.support.supply import assert_conserved

pytestmark = pytest.mark.parameters(
    balance=10**6,
    min_basefee=10**5,
    storage_fee_per_gib_epoch=GIBIBYTE // 7,
    transfer_fee_per_gib=GIBIBYTE // 3,
    min_relay_stake=700,
    rent_epoch=20,
    storage_grace=40,
    volume_delete_grace=30,
    por_challenge_interval=10,
    por_response_window=8,
    relay_dead_after=10,
    relay_unstake_delay=5,
)


class Moves:
    """Each may be refused. Time is moved elsewhere, because a tick never may be."""

    def __init__(self, depot, chance, relays):
        self._depot, self._chance, self._relays = depot, chance, relays
        self._objects = {}

    def _relay(self):
        return self._chance.choice(self._relays)

    def _object(self):
        return self._chance.choice(self._objects.get(self._depot.volume_id, [ObjectId.random()])[-3:])

    async def create(self):
        await self._depot.create(self._chance.choice("ab"), reserve=self._chance.choice([0, 0, 999, 30_000]))

    async def store(self):
        stored = await self._depot.store(self._chance.randrange(1, 3000))
        self._objects.setdefault(self._depot.volume_id, []).append(stored)
        for index, relay in enumerate(self._relays):
            with suppress(CbfsError):
                await self._depot.claim(relay, stored, index=index)

    async def release(self):
        await self._depot.commit(released=(self._object(),))

    async def reclaim(self):
        await self._depot.claim(self._relay(), self._object(), dropped=[self._object()])

    async def delete(self):
        await self._depot.owner.delete_volume(self._depot.volume_id)
        if self._chance.random() < 0.7:
            await self._depot.owner.undelete_volume(self._depot.volume_id)

    async def pay(self):
        amount, depot = self._chance.randrange(1500), self._depot
        await depot.governor.submit_all(
            [TopUpVolume(depot.volume_id, amount), Transfer(depot.identities[0].address, 7)]
        )

    async def answer(self):
        await self._depot.beat(relay := self._relay())
        if challenge := (await self._depot.duties(relay)).challenge:
            true = self._depot.proof_for(relay, challenge)
            await self._depot.other.submit(self._chance.choice([true, replace(true, block=b"")]))

    async def earn(self):
        served = (Served(self._depot.volume_id, self._chance.randrange(9000)),)
        await self._depot.other.submit_all([ReportTransfers(self._relay(), served), ClaimSettlement(self._relay())])

    async def leave(self):
        await self._depot.other.submit_all([DrainRelay(relay := self._relay()), self._depot.emptiness(relay)])

    async def reinstate(self):
        await self._depot.other.submit(ReinstateRelay(self._relay()))

    async def replace_relay(self):
        await self._depot.other.submit(UnstakeRelay(relay := self._relay()))
        self._relays[self._relays.index(relay)] = await self._depot.add_relay(900)


async def test_no_operation_makes_or_loses_a_token_and_no_timer_fails(depot):
    """The ledger draws its own lots, so the run goes on until everything has happened."""
    chance, heard = random.Random(1), 0
    await depot.create("a", reserve=500)
    moves = Moves(depot, chance, [await depot.add_relay(900) for _ in range(3)])
    names = [name for name in vars(Moves) if not name.startswith("_")]
    awaited = {*names, "ras.por.missed", "ras.por.fraud", "ras.volume.grace_period", "ras.volume.garbage_collecting"}
    for step, name in enumerate(chance.choices([*names, "store", "answer"], k=3000)):
        with suppress(CbfsError):
            await getattr(moves, name)()
            awaited.discard(name)
        depot.advance(depot.seconds + chance.randrange(4))
        assert_conserved(depot.node)
        for event in await depot.owner.events(heard):
            heard += 1
            awaited.discard(event.topic)
        if step >= 200 and not awaited:
            break
    assert not awaited
