"""A `Bench` whose `other` account operates relays that a test speaks for."""

import random

from cbfs.chain.custody import (
    AnswerChallenge,
    Claim,
    DisableRelay,
    PointerMark,
    RelayDuties,
    ReportShards,
    Survey,
    SurveyQuery,
    emptiness_claim,
)
from cbfs.chain.instructions import RegisterRelay, RelayHeartbeat, possession_claim
from cbfs.chain.records import Region
from cbfs.chain.requests import AddedObject
from cbfs.crypto.signing import SigningKey
from cbfs.ids import NodeId, ObjectId
from cbfs.objects import proof
from cbfs.objects.erasure import Erasure
from cbfs.relays.protocol import node_id_of
from cbfs.transport.endpoint import Endpoint, Fingerprint
from ledger.log.entries import Tick
from tests.support.ledger import NETWORK, Bench


class Depot(Bench):
    def __init__(self, directory, **parameters):
        directory.mkdir(exist_ok=True)
        super().__init__(directory, **parameters)
        self.keys, self.shards = {}, {}
        self.advance(0)

    def advance(self, height):
        """Every timer on the way fires at its own height."""
        while (left := self.node.blocks_until_tick()) <= height - self.seconds:
            self.seconds += max(0, left)
            self.node.submit(Tick())
        self.seconds = height
        if self.node.position.height < height:
            self.node.submit(Tick())

    async def add_relay(self, stake=10_000):
        key = SigningKey(bytes([len(self.keys) + 1]) * 32)
        possession = key.sign(possession_claim(NETWORK.chain_id, self.identities[1].address))
        endpoint = Endpoint("127.0.0.1", 1, Fingerprint(bytes(32)))
        await self.other.submit(RegisterRelay(key.public_key, possession, endpoint, 100, stake, Region(b"here")))
        self.keys[node_id := node_id_of(key.public_key)] = key
        return node_id

    async def store(self, size=300_000):
        """Commits an object whose shards can be proved, beside a head of no size."""
        object_id, request = ObjectId.random(), await self.next_commit(0)
        shards = self.shards[object_id] = list(map(bytes, Erasure().split(random.Random(size).randbytes(size))))
        added = AddedObject(object_id, size, proof.object_root(shards))
        await self.commit(head=request.head, uploaded=(*request.uploaded, added))
        return object_id

    async def claim(self, node_id, *objects, index=0, dropped=()):
        held = tuple(Claim(each, index) for each in objects)
        await self.other.submit(ReportShards(node_id, self.volume_id, held, tuple(dropped)))

    async def beat(self, node_id):
        await self.other.submit(RelayHeartbeat(node_id, 100, 0, 0))

    async def duties(self, node_id):
        return await self.other.get(RelayDuties, f"/ras/relays/{node_id}/duties")

    def proof_for(self, node_id, challenge):
        shards = self.shards[challenge.object_id]
        shard, start = shards[challenge.shard_index], challenge.block_index * proof.BLOCK_SIZE
        return AnswerChallenge(
            node_id,
            challenge.deadline,
            shard[start : start + proof.BLOCK_SIZE],
            proof.path(proof.leaves(shard), challenge.block_index),
            proof.path(list(map(proof.shard_root, shards)), challenge.shard_index),
        )

    def emptiness(self, node_id):
        return DisableRelay(node_id, self.keys[node_id].sign(emptiness_claim(NETWORK.chain_id, node_id)))

    async def volume(self):
        return (await self.owner.volume(self.volume_id)).volume

    async def mark(self):
        volume = await self.volume()
        return PointerMark(volume.created_at_ms, volume.commit_number, volume.manifest_root)

    async def survey(self, *objects, node_id=None, marks=(), volume_id=None):
        query = SurveyQuery(node_id or NodeId(bytes(NodeId.SIZE)), volume_id or self.volume_id, tuple(marks), objects)
        return await self.other.post(Survey, "/ras/survey", query)

    async def balance(self, client):
        return (await client.me()).account.balance

    async def topics(self):
        return [event.topic for event in await self.owner.events()]
