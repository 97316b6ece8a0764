"""Answers the RPCs that relays send one another."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.errors import (
    AuthError,
    CapacityError,
    CbfsError,
    ConflictError,
    InvalidError,
    NotFoundError,
    UnavailableError,
)
from cbfs.ids import Digest, NodeId, VolumeId
from cbfs.objects import proof
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.pointer import POINTER
from cbfs.relays.protocol import Operation, Request, Scope
from relay.peer_protocol import (
    MOST_IN_INVENTORY,
    Inventory,
    PlacementUpdate,
    PushedShard,
    Question,
    Rank,
    Replica,
    Stock,
)
from relay.station import Station


class PeerService:
    """Only a relay that an object's record names may read its shards or change that record."""

    def __init__(self, station: Station) -> None:
        self._station = station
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
            # While it answers the roll, nobody replaces it.
            raise UnavailableError("its records are failing")
        return encode(self._station.peers.view(self._station.run_id))

    def _check(self, sender: NodeId, held: PlacementRecord | None, record: PlacementRecord) -> None:
        own = self._station.node_id
        if held is None or held.index_of(own) is None:
            if record.index_of(own) is None and not (held and held.index_of(sender) is not None):
                raise AuthError("the record does not name this relay")
        elif held != record and held.index_of(sender) is None:
            raise AuthError("the object is not placed on the relay that asks")
        if held and held != record and (held.layout != record.layout or Rank.of(held) > Rank.of(record)):
            raise ConflictError(f"the placement is at version {held.version}")

    async def _adopt(
        self, sender: NodeId, volume_id: VolumeId, record: PlacementRecord, old_hash: Digest | None
    ) -> None:
        station = self._station
        held = station.records.placement(volume_id, record.object_id)
        self._check(sender, held, record)
        if old_hash and held != record and (held is None or Rank.of(held).record_hash != old_hash):
            raise ConflictError("the placement is not the one that the update was made from")
        await station.on_disk(station.records.replace_placement, volume_id, held, record)
        station.unsettle(volume_id, record.object_id)

    async def _replicate(self, sender: NodeId, request: Request) -> bytes:
        body = decode(Replica, request.payload)
        await self._adopt(sender, body.volume_id, body.record, None)
        self._station.work_waiting.set()
        return b""

    async def _update(self, sender: NodeId, request: Request) -> bytes:
        body = decode(PlacementUpdate, request.payload)
        await self._adopt(sender, body.volume_id, body.record, body.old_record_hash)
        return b""

    async def _push_shard(self, sender: NodeId, request: Request) -> bytes:
        body, station, index = decode(PushedShard, request.payload), self._station, request.shard_index
        record = body.record
        if station.is_leaving:
            raise CapacityError("it is draining")
        if record.index_of(station.node_id) != index or digest(body.shard) != record.layout.shard_hashes[index]:
            raise InvalidError("the shard is not the one that the record gives this relay")
        self._check(sender, station.records.placement(body.volume_id, record.object_id), record)
        await station.on_disk(station.shards.put, body.volume_id, record.object_id, index, body.shard)
        await self._adopt(sender, body.volume_id, record, None)
        return b""

    async def _inventory(self, _: NodeId, request: Request) -> bytes:
        body, station = decode(Inventory, request.payload), self._station
        if len(body.questions) > MOST_IN_INVENTORY:
            raise InvalidError(f"an inventory is of at most {MOST_IN_INVENTORY} objects")

        def take_stock() -> tuple[Stock, ...]:
            with suppress(CbfsError):
                station.records.take_pointer(body.volume_id, POINTER.load(body.pointer))
            return tuple(self._stock(body.volume_id, question) for question in body.questions)

        return encode(await station.on_disk(take_stock), tuple[Stock, ...])

    def _stock(self, volume_id: VolumeId, question: Question) -> Stock:
        station = self._station
        if (record := station.records.placement(volume_id, question.object_id)) is None:
            return Stock(None, None, ())
        if not question.wants_root or (index := record.index_of(station.node_id)) is None:
            return Stock(Rank.of(record), None, ())
        shard, holding = (
            station.sound_shard(volume_id, record, index),
            station.records.holding(volume_id, record.object_id),
        )
        return Stock(Rank.of(record), proof.shard_root(shard) if shard else None, holding.roots if holding else ())
