"""Answers the RPCs that relays send one another."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from cbfs.codec import decode, encode
from cbfs.errors import AuthError, CbfsError, ConflictError, InvalidError, NotFoundError, UnavailableError
from cbfs.ids import NodeId, VolumeId
from cbfs.objects.placement import PlacementRecord
from cbfs.rate import RateLimiter
from cbfs.relays.pointer import POINTER
from cbfs.relays.protocol import Operation, Request, Scope
from relay.peer_protocol import MOST_IN_INVENTORY, Inventory, PlacementUpdate, PushedShard, Replica, Stock
from relay.pushes import take_push
from relay.station import Station

_MOST_HINTED = 65_536


class PeerService:
    """Only a relay that an object's record names may read its shards. None can change that record."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._hints = RateLimiter[NodeId](per_second=100, burst=4096)
        self._hinted_volumes = RateLimiter[NodeId](per_second=1, burst=256)
        self._wakes = RateLimiter[NodeId](per_second=1 / 30, burst=20)
        self._operations: dict[Operation, Callable[[NodeId, Request], Awaitable[bytes]]] = {
            Operation.GET_SHARD: self._get_shard,
            Operation.GET_PLACEMENT: self._get_placement,
            Operation.REPLICATE_PLACEMENT: self._replicate,
            Operation.SYNC_PEERS: self._sync_peers,
            Operation.PEER_RELAY_PUSH_SHARD: self._push_shard,
            Operation.PEER_PLACEMENT_UPDATE: self._update,
            Operation.INVENTORY: self._inventory,
        }

    async def answer(self, request: Request) -> bytes:
        sender = await self._station.peers.authenticate(request)
        if request.op not in self._operations:
            raise AuthError(f"a relay may not ask for {request.op.name}")
        return await self._operations[request.op](sender, request)

    def _record(self, request: Request) -> tuple[VolumeId, PlacementRecord]:
        volume_id = decode(Scope, request.payload).volume_id
        if (record := self._station.records.placement(volume_id, request.shard_id)) is None:
            raise NotFoundError("it has no placement for the object")
        return volume_id, record

    async def _get_placement(self, _: NodeId, request: Request) -> bytes:
        return encode(self._record(request)[1])

    async def _get_shard(self, sender: NodeId, request: Request) -> bytes:
        (volume_id, record), station = self._record(request), self._station
        if record.index_of(sender) is None:
            raise AuthError("the object is not placed on the relay that asks")
        index, shard = request.shard_index, None
        if index < record.layout.erasure.total:
            shard = await station.on_disk(station.sound_shard, volume_id, record, index)
        if shard is None:
            raise NotFoundError("it does not have the shard")
        return shard

    async def _sync_peers(self, _: NodeId, __: Request) -> bytes:
        if self._station.are_records_failing:
            # A relay that answers its peers' liveness check is not replaced as dead.
            raise UnavailableError("its records are failing")
        return encode(self._station.peers.view(self._station.run_id))

    async def _replicate(self, sender: NodeId, request: Request) -> bytes:
        return self._take_hint(sender, decode(Replica, request.payload))

    async def _update(self, sender: NodeId, request: Request) -> bytes:
        return self._take_hint(sender, decode(PlacementUpdate, request.payload))

    def _take_hint(self, sender: NodeId, hint: Replica | PlacementUpdate) -> bytes:
        """Nothing is stored. Upkeep looks at the object, and goes by what it finds."""
        station, volume_id, record = self._station, hint.volume_id, hint.record
        if held := station.records.placement(volume_id, record.object_id):
            if held.index_of(sender) is None:
                raise AuthError("the object is not placed on the relay that asks")
            if held.layout != record.layout:
                raise ConflictError("it has another layout for the object")
        elif record.index_of(station.node_id) is None:
            raise AuthError("the record does not name this relay")
        elif (
            not self._hints.allow(sender, trio.current_time()) or sum(map(len, station.hinted.values())) >= _MOST_HINTED
        ):
            raise UnavailableError("it has too many new objects to look at")
        elif volume_id in station.hinted or self._hinted_volumes.allow(sender, trio.current_time()):
            station.hinted.setdefault(volume_id, set()).add(record.object_id)
        station.unsettle(volume_id, record.object_id)
        if not station.work_waiting.is_set() and self._wakes.allow(sender, trio.current_time()):
            station.work_waiting.set()
        return b""

    async def _push_shard(self, sender: NodeId, request: Request) -> bytes:
        await take_push(self._station, sender, decode(PushedShard, request.payload), request.shard_index)
        return b""

    async def _inventory(self, sender: NodeId, request: Request) -> bytes:
        body, station = decode(Inventory, request.payload), self._station
        if len(body.questions) > MOST_IN_INVENTORY:
            raise InvalidError(f"an inventory is of at most {MOST_IN_INVENTORY} objects")

        def take_stock() -> tuple[Stock, ...]:
            with suppress(CbfsError):
                station.records.take_pointer(body.volume_id, POINTER.load(body.pointer))
            return station.inventory.answer(body.volume_id, body.questions)[0]

        return encode(await station.on_disk(take_stock), tuple[Stock, ...])
