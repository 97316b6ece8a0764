"""What up to M relays do. Each is a real relay that keeps its shards, and is free in all that it says."""

from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.codec import decode, encode
from cbfs.errors import CbfsError
from cbfs.objects.placement import Assignment
from cbfs.relays.protocol import Operation, Request, Response, Status
from relay.peer_protocol import PlacementUpdate, PushedShard, Replica, record_hash
from relay.upkeep import repair
from tests.simulation.faults import NotPossible, changed, fault

_READS = (Operation.GET_SHARD, Operation.GET_PLACEMENT, Operation.INVENTORY, Operation.SYNC_PEERS)
_FORGED_AT_ONCE = 4
_LONG_ENOUGH_FOR_UPKEEP = 70


class Liar:
    def __init__(self):
        self.answer = None
        """If set, it takes a request and the honest response, and returns what is sent."""
        self.first_answers = {}

    async def handle(self, honest, frame):
        request, response = decode(Request, frame), decode(Response, await honest(frame))
        if request.op in _READS:
            self.first_answers.setdefault((request.op, request.shard_id, request.shard_index), response)
        return encode(await self.answer(request, response) if self.answer else response)


def _liar(world, chance):
    if not (liars := [relay for relay in world.relays if relay.liar]):
        raise NotPossible
    return chance.choice(liars)


@fault(2)
async def relay_withholds(world, chance):
    is_silent = chance.random() < 0.5

    async def answer(request, response):
        if request.op not in (Operation.GET_SHARD, Operation.GET_PLACEMENT):
            return response
        if is_silent:
            await trio.sleep_forever()
        return replace(response, status=Status.ERR_NOT_FOUND, payload=b"")

    with changed(_liar(world, chance).liar, "answer", answer):
        yield


@fault(2)
async def relay_garbles(world, chance):
    async def answer(request, response):
        if request.op not in _READS or not response.payload:
            return response
        garbled = bytearray(response.payload)
        garbled[chance.randrange(len(garbled))] ^= 1 << chance.randrange(8)
        return replace(response, payload=bytes(garbled))

    with changed(_liar(world, chance).liar, "answer", answer):
        yield


@fault(2)
async def relay_replays_old_answers(world, chance):
    liar = _liar(world, chance).liar

    async def answer(request, response):
        old = liar.first_answers.get((request.op, request.shard_id, request.shard_index), response)
        return replace(old, request_id=request.request_id)

    with changed(liar, "answer", answer):
        yield


async def _tell_everyone(context, volume_id, old, new, shards):
    for listed in context.peers.pool.listing():
        if (node_id := listed.profile.node_id) == context.node_id:
            continue
        messages = [
            (Operation.PEER_PLACEMENT_UPDATE, PlacementUpdate(volume_id, record_hash(old), new), 0),
            (Operation.REPLICATE_PLACEMENT, Replica(volume_id, new), 0),
        ]
        if (index := new.index_of(node_id)) is not None and old.index_of(node_id) is None:
            push = PushedShard(volume_id, new, (), True, shards[index])
            messages.append((Operation.PEER_RELAY_PUSH_SHARD, push, index))
        for operation, body, index in messages:
            with suppress(CbfsError):
                await context.peers.call(node_id, operation, body, new.object_id, index)


def _in_place_of_an_honest_relay(world, chance, context, record):
    """It gives up its own index, and takes another's."""
    honest = {relay.keys.node_id for relay in world.honest_relays()}
    if not (victims := [each for each in record.assignments if each.node_id in honest]):
        return record.assignments
    victim = chance.choice(victims)
    kept = [each for each in record.assignments if each.node_id not in (context.node_id, victim.node_id)]
    return tuple(sorted([*kept, Assignment(victim.shard_index, context.node_id)]))


def _shuffled(world, chance, _context, record):
    nodes = chance.sample([relay.keys.node_id for relay in world.relays], record.layout.erasure.total)
    return tuple(Assignment(*each) for each in enumerate(nodes))


async def _forge(world, chance, context, object_id, assign, step):
    """It holds the shard that each record gives it, for as long as the others may want to see it."""
    volume_id = world.volume_id
    if (record := context.records.placement(volume_id, object_id)) is None:
        return
    shards, shows_all = await repair.rebuild(context, volume_id, record), chance.random() < 0.3
    for _ in range(2):
        version = min(record.version + step, 2**64 - 1)
        new = replace(record, version=version, assignments=assign(world, chance, context, record))
        for index in range(len(shards)):
            if index == new.index_of(context.node_id) or shows_all:
                context.shards.put(volume_id, object_id, index, shards[index])
        context.records.replace_placement(volume_id, context.records.placement(volume_id, object_id), new)
        await _tell_everyone(context, volume_id, record, new, shards)
        record = new
        await trio.sleep(chance.choice([1, _LONG_ENOUGH_FOR_UPKEEP]))


@fault(3)
async def relay_forges_placements(world, chance):
    relay = _liar(world, chance)
    if not (relay.running and (held := sorted({object_id for object_id, _ in relay.shards(world.volume_id)}))):
        raise NotPossible
    assign, step = chance.choice([_in_place_of_an_honest_relay, _shuffled]), chance.choice([1, 1, 1000, 2**64])

    async def forge(context, object_id):
        with suppress(CbfsError, OSError):
            await _forge(world, chance, context, object_id, assign, step)

    async def idle():
        pass

    # Its own upkeep would put its records right again.
    with changed(relay.running.upkeep, "_round", idle):
        for object_id in chance.sample(held, min(len(held), _FORGED_AT_ONCE)):
            relay.process.start_soon(forge, relay.running.context, object_id)
        yield
        await trio.sleep(2 * _LONG_ENOUGH_FOR_UPKEEP)
