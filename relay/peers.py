"""Signed calls to the other relays, and the liveness check that decides which of them are dead."""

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
from cbfs.transport.frames import MAX_FRAME_SIZE
from cbfs.transport.limits import CALLER
from relay import peer_protocol
from relay.lookups import check_rate
from relay.older_peers import take_older_inventory
from relay.peer_protocol import MIN_REPORTS, TOKEN, WINDOW_MS, Inventory, ObjectReport, PeerView, Question

_STALL_TIMEOUT = 30.0
_LIVENESS_TIMEOUT = 8.0
_REFRESH_INTERVAL = 5.0
_SLOW_FACTOR = 4
_MIN_BYTES_PER_SECOND = 1024


class Peers:
    def __init__(self, pool: RelayPool, key: SigningKey, clock: Clock) -> None:
        self.pool = pool
        self.present: dict[NodeId, PeerView] = {}
        self._key = key
        self._own = node_id_of(key.public_key)
        self._clock = clock
        self._height = 0
        self._dead_before = -1
        self._unreachable_since: dict[NodeId, int] = {}
        self._reached_by = Counter[NodeId]()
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
        check_rate(self._forgeries, CALLER.get(), "forged requests from this address")
        # Refreshing takes the pool's only lock. A known sender seldom does, so unknown ones cannot hold it up.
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
        """Calls a peer. One that stalls or trickles its reply is not called again until the next liveness check."""
        if (relay := self.pool.get(node_id)) is None:
            raise UnavailableError("the ledger does not list that relay")
        if node_id in self._stalled:
            raise UnavailableError(f"{relay} has stalled")
        request = Request(Nonce.random(), operation, object_id, index, payload=b"" if body is None else encode(body))
        started = trio.current_time()
        try:
            with trio.move_on_after(MAX_FRAME_SIZE / _MIN_BYTES_PER_SECOND):
                return await relay.call(peer_protocol.sign(request, self._key, node_id, self._clock()))
            raise UnavailableError(f"{relay} is slower than {_MIN_BYTES_PER_SECOND} bytes a second")
        except UnavailableError:
            if trio.current_time() - started > _STALL_TIMEOUT:
                self._stalled.add(node_id)
            raise
        finally:
            if operation in (Operation.GET_SHARD, Operation.PEER_RELAY_PUSH_SHARD):
                self._transfer_seconds[node_id] = trio.current_time() - started

    def is_slow(self, node_id: NodeId) -> bool:
        """Whether the peer's last transfer took far longer than the median, so that others should be tried first."""
        usual = statistics.median_low(self._transfer_seconds.values() or [0.0])
        return self._transfer_seconds.get(node_id, 0.0) > 1 + _SLOW_FACTOR * usual

    async def on_each(
        self, node_ids: Sequence[NodeId], action: Callable[[NodeId], Awaitable[None]], timeout: float = _STALL_TIMEOUT
    ) -> None:
        """Runs `action` for all the peers at once, and marks those that run out of time as stalled.

        The deadline scales with the time that the faster half took, so a slow link is not cut off, and a peer that is
        slow on purpose cannot extend it.
        """
        started, left = trio.current_time(), set(node_ids)

        async def run(node_id: NodeId) -> None:
            await action(node_id)
            left.remove(node_id)
            if len(left) == len(node_ids) // 2:
                now = trio.current_time()
                nursery.cancel_scope.deadline = now + timeout + _SLOW_FACTOR * (now - started)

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
        note: Callable[[int, ObjectReport], object],
    ) -> None:
        """Asks a peer about objects, and calls `note` with each question's position and report as they arrive."""
        done = 0
        while True:
            inventory = Inventory(volume_id, pointer, tuple(questions[done:]))
            try:
                reply = await self.call(node_id, Operation.INVENTORY, inventory)
                reports: Sequence[ObjectReport] = decode(tuple[ObjectReport, ...], reply)
            except InvalidError:
                reports = await take_older_inventory(partial(self.call, node_id), node_id, inventory)
            for report in reports[: len(questions) - done]:
                note(done, report)
                done += 1
            if done == len(questions) or len(reports) < MIN_REPORTS:
                return

    async def check_liveness(self, height: int, dead_after: int) -> None:
        """Pings every listed relay, and records whom each of them reaches. The caller refreshes the listing first."""
        present, listed = {}, [each.profile.node_id for each in self.pool.listing()]
        self._stalled.clear()
        self._transfer_seconds = {each: took for each, took in self._transfer_seconds.items() if each in listed}

        async def ask(node_id: NodeId) -> None:
            with suppress(CbfsError):
                present[node_id] = decode(PeerView, await self.call(node_id, Operation.SYNC_PEERS))

        await self.on_each([each for each in listed if each != self._own], ask, _LIVENESS_TIMEOUT)
        self._stalled.clear()
        self.present, self._height, self._dead_before = present, height, height - dead_after
        # A peer cut off from the ledger stops checking, and its stale view must not keep a dead relay alive.
        recent = (view for view in present.values() if view.height >= self._dead_before)
        self._reached_by = Counter(node_id for view in recent for node_id in set(view.reachable).intersection(listed))
        absent = (each for each in listed if each not in present)
        self._unreachable_since = {each: self._unreachable_since.get(each, height) for each in absent}

    def view(self, run_id: Nonce) -> PeerView:
        return PeerView(run_id, self._height, tuple(self.present))

    def is_disabled(self, node_id: NodeId) -> bool:
        listed = self.pool.listed(node_id)
        return listed is not None and listed.profile.status is RelayStatus.DISABLED

    def is_dead(self, node_id: NodeId, max_faulty: int) -> bool:
        """Whether the relay is disabled, or has long been unreachable and at most `max_faulty` peers reach it.

        Heartbeats to the ledger do not keep an unreachable relay alive, since it can serve no reader.
        """
        if self.is_disabled(node_id):
            return True
        if node_id == self._own or node_id in self.present or self._reached_by[node_id] > max_faulty:
            return False
        listed = self.pool.listed(node_id)
        since = min(listed.profile.last_heartbeat if listed else 0, self._unreachable_since.get(node_id, self._height))
        return since < self._dead_before

    def membership(self) -> frozenset[object]:
        """Summarises the state of all the relays. When the result changes, every object is checked again."""
        listed = ((each.profile.node_id, each) for each in self.pool.listing())
        return frozenset(
            (node_id, each.profile.status, each.assignable, gone, view and view.run_id)
            for node_id, each in listed
            for view in [self.present.get(node_id)]
            for gone in [tuple(self.is_dead(node_id, max_faulty) for max_faulty in PARITY_SHARDS)]
        ) | {self._dead_before > 0}
