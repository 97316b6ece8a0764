"""The other relays: who is there, who is gone for good, and signed calls to them."""

from contextlib import suppress
from typing import TypeVar

import trio

from cbfs.chain.records import RelayStatus
from cbfs.clock import Clock
from cbfs.codec import decode, encode
from cbfs.crypto.signing import SigningKey, is_signed_by
from cbfs.errors import AuthError, CbfsError, DecodeError, UnavailableError
from cbfs.ids import NodeId, Nonce, ObjectId
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import NO_OBJECT, Operation, Request, node_id_of
from cbfs.tasks import task_group
from relay import peer_protocol
from relay.peer_protocol import TOKEN, WINDOW_MS, PeerView

T = TypeVar("T")
_ROLL_CALL_TIMEOUT = 8.0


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
        self._seen_by_others: set[NodeId] = set()

    async def authenticate(self, request: Request) -> NodeId:
        try:
            token = TOKEN.load(request.auth_token)
        except DecodeError:
            raise AuthError("only a relay may ask that") from None
        if abs(token.timestamp_ms - self._clock()) > WINDOW_MS:
            raise AuthError("the request's time is more than 60 s from this relay's")
        await self.pool.refresh()
        if self.pool.listed(token.sender) is None:
            await self.pool.refresh(max_age=1)
        listed, message = (
            self.pool.listed(token.sender),
            peer_protocol.signed_digest(request, token.sender, self._own, token.timestamp_ms),
        )
        if listed is None or not is_signed_by(listed.profile.identity_key, message, token.signature):
            raise AuthError("the request is not signed by a relay that the ledger lists")
        return token.sender

    async def call(
        self,
        node_id: NodeId,
        operation: Operation,
        body: object = None,
        object_id: ObjectId = NO_OBJECT,
        index: int = 0,
    ) -> bytes:
        if (relay := self.pool.get(node_id)) is None:
            raise UnavailableError("the ledger does not list that relay")
        request = Request(Nonce.random(), operation, object_id, index, payload=b"" if body is None else encode(body))
        return await relay.call(peer_protocol.sign(request, self._key, node_id, self._clock()))

    async def call_the_roll(self, height: int, dead_after: int) -> None:
        """The listing must be fresh."""
        present = {}

        async def ask(node_id: NodeId) -> None:
            with suppress(CbfsError), trio.move_on_after(_ROLL_CALL_TIMEOUT):
                present[node_id] = decode(PeerView, await self.call(node_id, Operation.SYNC_PEERS))

        async with task_group() as nursery:
            for listed in self.pool.listing():
                if listed.profile.node_id != self._own:
                    nursery.start_soon(ask, listed.profile.node_id)
        self.present, self._height, self._silent_before = present, height, height - dead_after
        # A relay that has lost the ledger calls no roll, and must not vouch for the dead for ever.
        recent = (view for view in present.values() if view.height >= self._silent_before)
        self._seen_by_others = {node_id for view in recent for node_id in view.reachable}
        unheard = {each.profile.node_id for each in self.pool.listing()} - present.keys()
        self._unheard_since = {node_id: self._unheard_since.get(node_id, height) for node_id in unheard}

    def view(self, run_id: Nonce) -> PeerView:
        return PeerView(run_id, self._height, tuple(self.present))

    def _is_heard(self, node_id: NodeId) -> bool:
        return node_id == self._own or node_id in self.present or node_id in self._seen_by_others

    def is_gone(self, node_id: NodeId) -> bool:
        """Out of the network, or long out of every relay's reach. Heartbeats alone serve no reader."""
        listed = self.pool.listed(node_id)
        if listed and listed.profile.status is RelayStatus.DISABLED:
            return True
        since = min(listed.profile.last_heartbeat if listed else 0, self._unheard_since.get(node_id, self._height))
        return not self._is_heard(node_id) and since < self._silent_before

    def situation(self) -> frozenset[object]:
        """When this changes, any object may need work."""
        listed = ((each.profile.node_id, each) for each in self.pool.listing())
        return frozenset(
            (node_id, each.profile.status, each.assignable, self.is_gone(node_id), view and view.run_id)
            for node_id, each in listed
            for view in [self.present.get(node_id)]
        ) | {self._silent_before > 0}
