"""Requests to relays about one volume, under a token that is replaced before it expires."""

from contextlib import suppress

import trio

from cbfs.auth.credentials import Credentials
from cbfs.auth.runner_tokens import RunnerToken
from cbfs.auth.tokens import AccessMode, Grant, OwnerToken
from cbfs.clock import Clock
from cbfs.codec import decode
from cbfs.errors import AuthError, UnavailableError
from cbfs.ids import Digest, Nonce, ObjectId
from cbfs.objects.placement import PlacementRecord
from cbfs.relays.connection import RelayConnection
from cbfs.relays.protocol import Operation, PutPlacement, PutShard, Request, Scope

_RENEWED_AT = 0.5
"""The fraction of a token's lifetime after which it is renewed."""
_UPLOAD_RENEWED_AT = 0.1
"""Lower for uploads: a relay checks the token once the whole shard has arrived, which can take minutes."""


class VolumeAccess:
    """Sends authorised requests. Without credentials it sends no token, which is enough to read a public volume."""

    def __init__(self, grant: Grant, credentials: Credentials | None, clock: Clock) -> None:
        self.volume_id = grant.volume_id
        self.may_write = grant.access_mode is not AccessMode.READ_ONLY
        self._grant = grant
        self._scope = Scope(grant.volume_id, grant.path_prefix)
        self._credentials = credentials
        self._clock = clock
        self._token: OwnerToken | None = None
        self._encoded = b""
        self._minting = trio.Lock()

    @classmethod
    def of_runner(cls, token: RunnerToken, clock: Clock) -> "VolumeAccess":
        """Returns a runner's access. A runner token lasts as long as its job, so it is never renewed."""
        terms = token.terms
        access = cls(Grant(terms.volume_id, "", terms.access_mode, terms.path_prefix), None, clock)
        access._encoded = token.encode()
        return access

    def _lifetime_used(self) -> float:
        if self._token is None:
            return 1.0
        claims = self._token.claims
        return (self._clock() - claims.valid_from_ms) / max(1, claims.valid_until_ms - claims.valid_from_ms)

    async def _current_token(self, renewed_at: float, refused: bytes | None = None) -> bytes:
        def is_due() -> bool:
            return self._encoded is refused or not 0 <= self._lifetime_used() < renewed_at

        if self._credentials and is_due():
            async with self._minting:
                if is_due():
                    # If the key agent is restarting, keep using a token that has not expired.
                    with suppress(*([UnavailableError] if self._lifetime_used() < 1 else [])):
                        self._token = await self._credentials.mint_token(self._grant)
                        self._encoded = self._token.encode()
        return self._encoded

    async def _call(
        self, relay: RelayConnection, operation: Operation, object_id: ObjectId, index: int, body: object
    ) -> bytes:
        renewed_at = _UPLOAD_RENEWED_AT if operation is Operation.PUT_SHARD else _RENEWED_AT
        token = await self._current_token(renewed_at)
        try:
            return await relay.call(Request(Nonce.random(), operation, object_id, index, token), body)
        except AuthError:
            # The delegation may have been rotated since this token was minted.
            token = await self._current_token(renewed_at, refused=token)
            return await relay.call(Request(Nonce.random(), operation, object_id, index, token), body)

    async def put_shard(
        self, relay: RelayConnection, object_id: ObjectId, index: int, shard: bytes, shard_hash: Digest
    ) -> None:
        await self._call(relay, Operation.PUT_SHARD, object_id, index, PutShard(self._scope, shard_hash, shard))

    async def get_shard(self, relay: RelayConnection, object_id: ObjectId, index: int) -> bytes:
        return await self._call(relay, Operation.GET_SHARD, object_id, index, self._scope)

    async def delete_shard(self, relay: RelayConnection, object_id: ObjectId, index: int) -> None:
        await self._call(relay, Operation.DELETE_SHARD, object_id, index, self._scope)

    async def put_placement(self, relay: RelayConnection, record: PlacementRecord, expected_version: int) -> None:
        body = PutPlacement(self._scope, record, expected_version)
        await self._call(relay, Operation.PUT_PLACEMENT, record.object_id, 0, body)

    async def get_placement(self, relay: RelayConnection, object_id: ObjectId) -> PlacementRecord:
        return decode(PlacementRecord, await self._call(relay, Operation.GET_PLACEMENT, object_id, 0, self._scope))
