"""Answers clients' RPCs, and passes those from other relays to `PeerService`."""

import logging
from collections.abc import Awaitable, Callable, Hashable
from typing import TypeVar

import trio

from cbfs.auth.envelope import SignedRequest
from cbfs.clock import Clock
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.errors import AuthError, CapacityError, CbfsError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Nonce, ObjectId, VolumeId
from cbfs.objects.erasure import MAX_SHARDS
from cbfs.rate import RateLimiter
from cbfs.relays.pointer import POINTER, SignedForkPointer, SignedPointer, pointer_address
from cbfs.relays.protocol import (
    ERRORS,
    Handshake,
    Operation,
    PutPlacement,
    PutShard,
    Request,
    Response,
    Scope,
    Status,
    handshake_hash,
)
from cbfs.transport.frames import MAX_SHARD_SIZE
from cbfs.transport.limits import CALLER
from relay.authority import Authority
from relay.context import RelayContext
from relay.lookups import charge
from relay.peer_protocol import PEER_VERSION
from relay.peer_service import PeerService
from relay.runner_access import Allowance
from relay.token_rules import Need
from relay.uncommitted import Uncommitted

log = logging.getLogger(__name__)

T = TypeVar("T")

_STATUSES = {kind: status for status, kind in ERRORS.items()}
_DISK_THREADS = 8
_MAX_CURSOR_SIZE = 2 * VolumeId.SIZE + 8
_MIN_CHARGE = 256
"""The fewest bytes that a shard counts for in a runner's quota, so that the quota also bounds the number of files."""


class RelayService:
    def __init__(self, context: RelayContext, authority: Authority, clock: Clock) -> None:
        self._context = context
        self._peers = PeerService(context)
        self._key = context.keys.identity
        self._shards = context.shards
        self._records = context.records
        self._authority = authority
        self._clock = clock
        self._threads = trio.CapacityLimiter(_DISK_THREADS)
        self._uncommitted = Uncommitted(context, self._on_disk)
        self._handshakes = RateLimiter[Hashable](per_second=200, burst=2000)
        self._wakes = RateLimiter[Hashable](per_second=0.1, burst=30)
        self._object_queries = RateLimiter[Hashable](per_second=100, burst=2000)
        self._operations: dict[Operation, Callable[[Request], Awaitable[bytes]]] = {
            Operation.PUT_SHARD: self._put_shard,
            Operation.GET_SHARD: self._get_shard,
            Operation.DELETE_SHARD: self._delete_shard,
            Operation.GET_PLACEMENT: self._get_placement,
            Operation.PUT_PLACEMENT: self._put_placement,
            Operation.LIST_POINTERS: self._list_pointers,
            Operation.LIST_FORK_POINTERS: self._list_fork_pointers,
            Operation.WAKE: self._wake,
            Operation.PING: self._ping,
            Operation.RELAY_HANDSHAKE: self._handshake,
        }

    async def handle(self, frame: bytes) -> bytes:
        request_id = Nonce(frame[: Nonce.SIZE].ljust(Nonce.SIZE, b"\0"))
        try:
            request = decode(Request, frame)
            if request.op not in self._operations or request.auth_token[:1] == bytes([PEER_VERSION]):
                return encode(Response(request_id, Status.OK, await self._peers.answer(request)))
            return encode(Response(request_id, Status.OK, await self._operations[request.op](request)))
        except CbfsError as error:
            status, reason = _STATUSES.get(type(error), Status.ERR_INVALID), str(error)
        except OSError as error:
            log.error("the disk failed: %s", error)
            status, reason = Status.ERR_UNAVAILABLE, f"its disk failed: {error.strerror}"
        return encode(Response(request_id, status, reason.encode()))

    async def _on_disk(self, action: Callable[[], T]) -> T:
        """Runs a client's disk work and throttles upkeep meanwhile. Only authorised requests get this far."""
        with self._context.pacer.serving():
            return await trio.to_thread.run_sync(action, limiter=self._threads)

    async def _is_committed(self, volume_id: VolumeId, object_id: ObjectId) -> bool:
        charge(self._object_queries, volume_id, "deletions or changes of placement for one volume")
        return await self._context.ledger.object_retention(volume_id, object_id) is not None

    async def _authorised_volume(self, request: Request, need: Need) -> VolumeId:
        scope = decode(Scope, request.payload)
        await self._authority.authorise(request.auth_token, scope, need)
        return scope.volume_id

    async def _ping(self, _: Request) -> bytes:
        return b""

    async def _wake(self, _: Request) -> bytes:
        """Makes the relay poll the ledger for its duties now. It needs no token."""
        charge(self._wakes, CALLER.get(), "calls to wake from this address")
        self._context.poll_now.set()
        return b""

    async def _list_pointers(self, request: Request) -> bytes:
        """Lists the caller's root pointers for recovery, even of volumes that the ledger has lost."""
        signed = decode(SignedRequest, request.payload)
        await self._authority.check_listing(signed, self._context.node_id)
        owner = signed.signature.cert.terms.wallet_address
        found = await self._on_disk(self._records.pointers)
        return encode(tuple(each for each in found if each.pointer.volume.owner == owner), tuple[SignedPointer, ...])

    async def _list_fork_pointers(self, request: Request) -> bytes:
        """Lists a page of them. The request's body is the key of the last one that the caller has."""
        signed = decode(SignedRequest, request.payload)
        await self._authority.check_listing(signed, self._context.node_id, of_forks=True)
        if len(signed.body) > _MAX_CURSOR_SIZE:
            raise InvalidError("that is not the key of a pointer")
        owner = signed.signature.cert.terms.wallet_address
        page = await self._on_disk(lambda: self._records.page_of_fork_pointers(owner, signed.body))
        return encode(page, tuple[SignedForkPointer, ...])

    async def _handshake(self, request: Request) -> bytes:
        charge(self._handshakes, CALLER.get(), "handshakes from this address")
        node_id, now = self._context.node_id, self._clock()
        return encode(Handshake(node_id, now, self._key.sign(handshake_hash(node_id, Nonce(request.payload), now))))

    async def _put_shard(self, request: Request) -> bytes:
        body = decode(PutShard, request.payload)
        volume, allowance = await self._authority.authorise(request.auth_token, body.scope, Need.WRITE)
        if not 0 < len(body.shard) <= MAX_SHARD_SIZE or request.shard_index >= MAX_SHARDS:
            raise InvalidError("a shard holds 1 byte to 1 MiB, and its index is below 24")
        is_pointer = request.shard_id == pointer_address(body.scope.volume_id)
        if is_pointer and allowance:
            raise AuthError("no runner may set the root pointer")
        if self._context.is_leaving and not is_pointer:
            raise CapacityError("it is draining")
        is_repeated = self._shards.size(volume.volume_id, request.shard_id, request.shard_index) == len(body.shard)
        if is_pointer:
            await self._on_disk(lambda: self._records.take_pointer(body.scope.volume_id, bytes(body.shard)))
            return b""
        if not is_repeated:
            await self._uncommitted.charge(volume, len(body.shard))
        await self._on_disk(lambda: self._store_shard(request, body, allowance))
        return b""

    def _store_shard(self, request: Request, body: PutShard, allowance: Allowance | None) -> None:
        """Shards are immutable: one is replaced only if its placement record shows the stored copy to be damaged."""
        if digest(body.shard) != body.shard_hash:
            raise InvalidError("the shard does not match the hash sent with it")
        volume_id, index = body.scope.volume_id, request.shard_index
        record = self._records.placement(volume_id, request.shard_id)
        if record:
            is_right = record.layout.shard_hashes[index : index + 1] == (body.shard_hash,)
        else:
            is_right = self._shards.get(volume_id, request.shard_id, index) in (None, body.shard)
        if not is_right:
            raise ConflictError("another shard has that id")
        if allowance and self._shards.get(volume_id, request.shard_id, index) != body.shard:
            self._records.charge_runner(allowance.terms, max(len(body.shard), _MIN_CHARGE), allowance.max_bytes)
        self._shards.put(volume_id, request.shard_id, index, body.shard)

    async def _get_shard(self, request: Request) -> bytes:
        volume_id = await self._authorised_volume(request, Need.READ)
        if request.shard_id == pointer_address(volume_id):
            signed = self._records.pointer(volume_id)
            shard = POINTER.dump(signed) if signed else None
        else:
            shard = await self._on_disk(lambda: self._shards.get(volume_id, request.shard_id, request.shard_index))
        if shard is None:
            raise NotFoundError("it does not have the shard")
        self._context.counts["bytes_served"] += len(shard)
        if request.auth_token and self._context.parameters.transfer_fee_per_gib:
            self._context.served[volume_id] += len(shard)
        # An oversized file is damaged. Truncated, it still fits a reply, and fails the reader's hash check.
        return shard[: MAX_SHARD_SIZE + 1]

    async def _delete_shard(self, request: Request) -> bytes:
        volume_id = await self._authorised_volume(request, Need.DELETE)
        if await self._is_committed(volume_id, request.shard_id):
            raise ConflictError("a commit names that object")
        await self._on_disk(lambda: self._shards.delete(volume_id, request.shard_id, request.shard_index))
        return b""

    async def _get_placement(self, request: Request) -> bytes:
        volume_id = await self._authorised_volume(request, Need.READ)
        if (record := self._records.placement(volume_id, request.shard_id)) is None:
            raise NotFoundError("it has no placement for the object")
        return encode(record)

    async def _put_placement(self, request: Request) -> bytes:
        body = decode(PutPlacement, request.payload)
        volume, allowance = await self._authority.authorise(request.auth_token, body.scope, Need.WRITE)
        if body.record.object_id != request.shard_id:
            raise InvalidError("the placement is for another object")
        if allowance:
            await self._check_runners_placement(body)
        key, index = (volume.volume_id, request.shard_id), body.record.index_of(self._context.node_id)
        # A record whose shard is here was charged for with that shard.
        if (index is None or self._shards.size(*key, index) is None) and not self._records.placement(*key):
            await self._uncommitted.charge(volume, 0)
        await self._on_disk(lambda: self._records.swap_placement(volume.volume_id, body.record, body.expected_version))
        self._context.mark_for_check(body.scope.volume_id, request.shard_id)
        return b""

    async def _check_runners_placement(self, body: PutPlacement) -> None:
        """Stops a runner from losing committed shards by moving them, or from storing records outside its quota."""
        volume_id, object_id = body.scope.volume_id, body.record.object_id
        held, index = self._records.placement(volume_id, object_id), body.record.index_of(self._context.node_id)
        if index is None or self._shards.modified_ns(volume_id, object_id, index) is None:
            raise AuthError("a runner may place only a shard that it has sent here")
        if held not in (None, body.record) and await self._is_committed(volume_id, object_id):
            raise AuthError("no runner may change the placement of a committed object")
