"""The other relays: who is there, who is gone for good, and signed calls to them."""

import statistics
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial

import trio

from cbfs.chain.records import RelayStatus
from cbfs.clock import Clock
from cbfs.codec import decode, encode
from cbfs.crypto.signing import SigningKey, is_signed_by
from cbfs.errors import AuthError, CbfsError, DecodeError, InvalidError, UnavailableError
from cbfs.ids import NodeId, Nonce, ObjectId, VolumeId
from cbfs.objects.erasure import PARITY_SHARDS
from cbfs.rate import RateLimiter
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import NO_OBJECT, Operation, Request, node_id_of
from cbfs.tasks import task_group
from cbfs.transport.caller import CALLER
from cbfs.transport.frames import MAX_FRAME_SIZE
from relay import peer_protocol
from relay.lookups import require_allowance
from relay.older_peers import take_older_inventory
from relay.peer_protocol import LEAST_ANSWERED, TOKEN, WINDOW_MS, Inventory, PeerView, Question, Stock

_PATIENCE = 30.0
_ROLL_CALL_PATIENCE = 8.0
_REFRESH_INTERVAL = 5.0
_SLOWER = 4
_LEAST_BYTES_PER_SECOND = 1024


class Peers:
    def __init__(self, pool: RelayPool, key: SigningKey, clock: Clock) -> None:
        self.pool = pool
        self.present: dict[NodeId, PeerView] = {}
        self._key = key
        self._own = node_id_of(key.public_key)
        self._clock = clock
        self._height = 0
        self._silent_before = -1
        self._unheard_since: dict[NodeId, int] = {}
        self._vouchers = Counter[NodeId]()
        self._refresh_at = float("-inf")
        self._forgeries = RateLimiter[Hashable](per_second=200, burst=2000)
        self._stalled: set[NodeId] = set()
        self._transfer_seconds: dict[NodeId, float] = {}

    async def authenticate(self, request: Request) -> NodeId:
        try:
            token = TOKEN.load(request.auth_token)
        except DecodeError:
            raise AuthError("only a relay may ask that") from None
        if abs(token.timestamp_ms - self._clock()) > WINDOW_MS:
            raise AuthError("the request's time is more than 60 s from this relay's")
        require_allowance(self._forgeries, CALLER.get(), "forged requests from this address")
        # The pool has one lock, which a listed relay should seldom wait for behind one that is not.
        if self.pool.listed(token.sender) is None:
            await self.pool.refresh(max_age=1)
        elif trio.current_time() > self._refresh_at:
            self._refresh_at = trio.current_time() + _REFRESH_INTERVAL
            await self.pool.refresh()
        if listed := self.pool.listed(token.sender):
            message = peer_protocol.signed_digest(request, token.sender, self._own, token.timestamp_ms)
            if is_signed_by(listed.profile.identity_key, message, token.signature):
                return token.sender
        self._forgeries.allow(CALLER.get(), trio.current_time())
        raise AuthError("the request is not signed by a relay that the ledger lists")

    async def call(
        self,
        node_id: NodeId,
        operation: Operation,
        body: object = None,
        object_id: ObjectId = NO_OBJECT,
        index: int = 0,
    ) -> bytes:
        """A relay that stalls, or answers a byte at a time, is asked nothing more until the next roll call."""
        if (relay := self.pool.get(node_id)) is None:
            raise UnavailableError("the ledger does not list that relay")
        if node_id in self._stalled:
            raise UnavailableError(f"{relay} has stalled")
        request = Request(Nonce.random(), operation, object_id, index, payload=b"" if body is None else encode(body))
        started = trio.current_time()
        try:
            with trio.move_on_after(MAX_FRAME_SIZE / _LEAST_BYTES_PER_SECOND):
                return await relay.call(peer_protocol.sign(request, self._key, node_id, self._clock()))
            raise UnavailableError(f"{relay} is slower than {_LEAST_BYTES_PER_SECOND} bytes a second")
        except UnavailableError:
            if trio.current_time() - started > _PATIENCE:
                self._stalled.add(node_id)
            raise
        finally:
            if operation in (Operation.GET_SHARD, Operation.PEER_RELAY_PUSH_SHARD):
                self._transfer_seconds[node_id] = trio.current_time() - started

    def is_slow(self, node_id: NodeId) -> bool:
        """Its last transfer took far longer than the others', so they should be asked first."""
        usual = statistics.median_low(self._transfer_seconds.values() or [0.0])
        return self._transfer_seconds.get(node_id, 0.0) > 1 + _SLOWER * usual

    async def on_each(
        self, node_ids: Sequence[NodeId], action: Callable[[NodeId], Awaitable[None]], patience: float = _PATIENCE
    ) -> None:
        """The wait follows the pace of the quicker half, so that neither a slow link nor a slow liar decides it."""
        started, left = trio.current_time(), set(node_ids)

        async def run(node_id: NodeId) -> None:
            await action(node_id)
            left.remove(node_id)
            if len(left) == len(node_ids) // 2:
                now = trio.current_time()
                nursery.cancel_scope.deadline = now + patience + _SLOWER * (now - started)

        async with task_group() as nursery:
            for node_id in node_ids:
                nursery.start_soon(run, node_id)
        self._stalled |= left

    async def take_inventory(
        self,
        node_id: NodeId,
        volume_id: VolumeId,
        pointer: bytes,
        questions: Sequence[Question],
        note: Callable[[int, Stock], object],
    ) -> None:
        """Each answer is noted as it comes, with its question's position."""
        done = 0
        while True:
            inventory = Inventory(volume_id, pointer, tuple(questions[done:]))
            try:
                stocks: Sequence[Stock] = decode(
                    tuple[Stock, ...], await self.call(node_id, Operation.INVENTORY, inventory)
                )
            except InvalidError:
                stocks = await take_older_inventory(partial(self.call, node_id), node_id, inventory)
            for stock in stocks[: len(questions) - done]:
                note(done, stock)
                done += 1
            if done == len(questions) or len(stocks) < LEAST_ANSWERED:
                return

    async def call_the_roll(self, height: int, dead_after: int) -> None:
        """The listing must be fresh."""
        present, listed = {}, [each.profile.node_id for each in self.pool.listing()]
        self._stalled.clear()
        self._transfer_seconds = {
            each: self._transfer_seconds[each] for each in listed if each in self._transfer_seconds
        }

        async def ask(node_id: NodeId) -> None:
            with suppress(CbfsError):
                present[node_id] = decode(PeerView, await self.call(node_id, Operation.SYNC_PEERS))

        await self.on_each([each for each in listed if each != self._own], ask, _ROLL_CALL_PATIENCE)
        self._stalled.clear()
        self.present, self._height, self._silent_before = present, height, height - dead_after
        # A relay that has lost the ledger calls no roll, and must not vouch for the dead for ever.
        recent = (view for view in present.values() if view.height >= self._silent_before)
        self._vouchers = Counter(node_id for view in recent for node_id in set(view.reachable).intersection(listed))
        self._unheard_since = {each: self._unheard_since.get(each, height) for each in listed if each not in present}

    def view(self, run_id: Nonce) -> PeerView:
        return PeerView(run_id, self._height, tuple(self.present))

    def is_disabled(self, node_id: NodeId) -> bool:
        listed = self.pool.listed(node_id)
        return listed is not None and listed.profile.status is RelayStatus.DISABLED

    def is_gone(self, node_id: NodeId, most_liars: int) -> bool:
        """Out of the network, or long out of reach, unless an honest relay reaches it. Heartbeats serve no reader."""
        if self.is_disabled(node_id):
            return True
        if node_id == self._own or node_id in self.present or self._vouchers[node_id] > most_liars:
            return False
        listed = self.pool.listed(node_id)
        since = min(listed.profile.last_heartbeat if listed else 0, self._unheard_since.get(node_id, self._height))
        return since < self._silent_before

    def situation(self) -> frozenset[object]:
        """When this changes, any object may need work."""
        listed = ((each.profile.node_id, each) for each in self.pool.listing())
        return frozenset(
            (node_id, each.profile.status, each.assignable, gone, view and view.run_id)
            for node_id, each in listed
            for view in [self.present.get(node_id)]
            for gone in [tuple(self.is_gone(node_id, most_liars) for most_liars in PARITY_SHARDS)]
        ) | {self._silent_before > 0}
