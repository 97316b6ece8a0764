"""Answers the RPCs that relays send one another."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from functools import partial

import trio

from cbfs.codec import decode, encode
from cbfs.errors import AuthError, CbfsError, ConflictError, InvalidError, NotFoundError, UnavailableError
from cbfs.ids import NodeId, VolumeId
from cbfs.objects.placement import PlacementRecord
from cbfs.rate import RateLimiter
from cbfs.relays.protocol import Operation, Request, Scope
from relay.context import RelayContext
from relay.lookups import charge
from relay.peer_protocol import MAX_QUESTIONS, Inventory, ObjectReport, PlacementUpdate, PushedShard, Replica
from relay.pushes import take_push

_MAX_HINTED = 65_536
_READ_RESERVE = 32 << 20
"""The read budget, in bytes, that a peer must have left before its inventory is started."""
_QUESTION_COST = 8 << 10
"""What each object in an inventory costs of that budget, besides the bytes read."""


class PeerService:
    """A peer may read an object's shards only if this relay's record names it. No peer can change that record."""

    def __init__(self, context: RelayContext) -> None:
        self._context = context
        self._requests = RateLimiter[Hashable](per_second=2000, burst=20_000)
        self._pushes = RateLimiter[Hashable](per_second=200, burst=2000)
        self._reads = RateLimiter[NodeId](per_second=64 << 20, burst=2 * _READ_RESERVE)
        self._inventory_locks = defaultdict[NodeId, trio.Lock](trio.Lock)
        self._hints = RateLimiter[NodeId](per_second=100, burst=4096)
        self._new_volumes = RateLimiter[NodeId](per_second=10, burst=1024)
        self._wakes = RateLimiter[NodeId](per_second=1 / 30, burst=20)
        self._operations: dict[Operation, Callable[[NodeId, Request], Awaitable[bytes]]] = {
            Operation.GET_SHARD: self._get_shard,
            Operation.GET_PLACEMENT: self._get_placement,
            Operation.REPLICATE_PLACEMENT: partial(self._take_hint, Replica),
            Operation.SYNC_PEERS: self._sync_peers,
            Operation.PEER_RELAY_PUSH_SHARD: self._push_shard,
            Operation.PEER_PLACEMENT_UPDATE: partial(self._take_hint, PlacementUpdate),
            Operation.INVENTORY: self._inventory,
        }

    async def answer(self, request: Request) -> bytes:
        sender = await self._context.peers.authenticate(request)
        charge(self._requests, sender, "requests from one relay")
        if request.op not in self._operations:
            raise AuthError(f"a relay may not ask for {request.op.name}")
        return await self._operations[request.op](sender, request)

    def _record(self, request: Request) -> tuple[VolumeId, PlacementRecord]:
        volume_id = decode(Scope, request.payload).volume_id
        if (record := self._context.records.placement(volume_id, request.shard_id)) is None:
            raise NotFoundError("it has no placement for the object")
        return volume_id, record

    async def _get_placement(self, _: NodeId, request: Request) -> bytes:
        return encode(self._record(request)[1])

    async def _get_shard(self, sender: NodeId, request: Request) -> bytes:
        (volume_id, record), context = self._record(request), self._context
        if record.index_of(sender) is None:
            raise AuthError("the object is not placed on the relay that asks")
        index, shard = request.shard_index, None
        if index < record.layout.erasure.total:
            shard = await context.on_disk(context.verified_shard, volume_id, record, index)
        if shard is None:
            raise NotFoundError("it does not have the shard")
        return shard

    async def _sync_peers(self, _: NodeId, __: Request) -> bytes:
        if self._context.are_records_failing:
            # A relay that answers its peers' liveness check is not replaced as dead.
            raise UnavailableError("its records are failing")
        return encode(self._context.peers.view(self._context.run_id))

    async def _take_hint(self, kind: type[Replica | PlacementUpdate], sender: NodeId, request: Request) -> bytes:
        """Queues the object for a check by upkeep. Nothing in the hint is stored."""
        hint: Replica | PlacementUpdate = decode(kind, request.payload)
        context, volume_id, record = self._context, hint.volume_id, hint.record
        if held := context.records.placement(volume_id, record.object_id):
            if held.index_of(sender) is None:
                raise AuthError("the object is not placed on the relay that asks")
            if held.layout != record.layout:
                raise ConflictError("it has another layout for the object")
        elif record.index_of(context.node_id) is None:
            raise AuthError("the record does not name this relay")
        elif record.object_id not in context.hinted.get(volume_id, ()):
            now, is_full = trio.current_time(), sum(map(len, context.hinted.values())) >= _MAX_HINTED
            is_volume_allowed = volume_id in context.hinted or self._new_volumes.allow(sender, now)
            if is_full or not is_volume_allowed or not self._hints.allow(sender, now):
                raise UnavailableError("it has too many new objects to look at")
            context.hinted.setdefault(volume_id, set()).add(record.object_id)
        context.mark_for_check(volume_id, record.object_id)
        if not context.work_waiting.is_set() and self._wakes.allow(sender, trio.current_time()):
            context.work_waiting.set()
        return b""

    async def _push_shard(self, sender: NodeId, request: Request) -> bytes:
        charge(self._pushes, sender, "shards from one relay")
        await take_push(self._context, sender, decode(PushedShard, request.payload), request.shard_index)
        return b""

    async def _inventory(self, sender: NodeId, request: Request) -> bytes:
        body, context = decode(Inventory, request.payload), self._context
        if len(body.questions) > MAX_QUESTIONS:
            raise InvalidError(f"an inventory is of at most {MAX_QUESTIONS} objects")

        if body.pointer and await self._volume_exists(sender, body.volume_id):
            with suppress(CbfsError):
                await context.on_disk(context.records.take_pointer, body.volume_id, body.pointer)
        # One at a time for each peer, so that what the last one read has been charged.
        async with self._inventory_locks[sender]:
            await trio.sleep(self._reads.seconds_until_allowed(sender, trio.current_time(), _READ_RESERVE))
            async with context.pacer.routine():
                reports, read = await context.on_disk(context.inventory.answer, body.volume_id, body.questions)
                self._reads.allow(sender, trio.current_time(), min(_READ_RESERVE, read + _QUESTION_COST * len(reports)))
        return encode(reports, tuple[ObjectReport, ...])

    async def _volume_exists(self, sender: NodeId, volume_id: VolumeId) -> bool:
        """Whether the volume is known here or on the ledger. Any wallet can sign a pointer for a made-up volume."""
        if self._context.holds(volume_id):
            return True
        is_allowed = self._new_volumes.allow(sender, trio.current_time())
        return is_allowed and await self._context.volume(volume_id) is not None
