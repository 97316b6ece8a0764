"""Each RPC with each credential, over QUIC. Every request is one that would succeed with the right credential."""

from dataclasses import replace

from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.auth.tokens import AccessMode, Grant, OwnerToken
from cbfs.chain.forks import ForkStart, new_fork_id
from cbfs.clock import MINUTE_MS, wall_clock
from cbfs.codec import encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError
from cbfs.ids import Nonce, ObjectId
from cbfs.objects.descriptor import ObjectName
from cbfs.relays.pointer import LISTING_METHOD, ForkPointer, SignedForkPointer
from cbfs.relays.protocol import Operation, PutPlacement, PutShard, Request, Scope
from relay.peer_protocol import Inventory, PlacementUpdate, PushedShard, Question, Replica, record_hash, sign

_LISTINGS = (Operation.LIST_POINTERS, Operation.LIST_FORK_POINTERS)


class RelayCells:
    def __init__(self, cast, name):
        self.cast, self.grid, self.name = cast, cast.grid, name
        self.store, self.volume_id = cast.volumes[name].repository.store, cast.volumes[name].info.volume_id

    async def prepare(self):
        cast, grant, now = self.cast, Grant(self.volume_id, self.name), wall_clock()
        claims = (await self.grid.identity.mint_token(grant)).claims

        def changed(key=self.grid.key, **changes):
            return OwnerToken.sign(replace(claims, **changes), key)

        self.runner_tokens = cast.tokens_at_a_relay(self.name)
        self.tokens = self.runner_tokens | {
            "owner": changed(),
            "read_only": changed(access_mode=AccessMode.READ_ONLY),
            "write_only": changed(access_mode=AccessMode.WRITE_ONLY),
            "expired": changed(valid_from_ms=now - 6 * MINUTE_MS, valid_until_ms=now - 2 * MINUTE_MS),
            "expired_delegation": changed(delegation_cert=cast.expired.cert),
            "revoked": await cast.revoked.mint_token(grant),
            "forged": changed(SigningKey.random()),
            "another_volume": changed(volume_id=cast.volumes[cast.other_than(self.name)].info.volume_id),
            "another_prefix": changed(path_prefix="/elsewhere"),
            "another_account": await cast.member.mint_token(grant),
        }
        await self._new_object()
        state, fork_id = cast.volumes[self.name].repository.state, new_fork_id(self.volume_id)
        pointer = ForkPointer(
            state.volume, (ForkStart(fork_id, "fork", self.volume_id, 0, None),), fork_id, state.latest
        )
        signed = SignedForkPointer(pointer, await self.grid.identity.sign_fork_pointer(pointer))
        for index in self.grid.running():
            self.grid.context(index).records.advance_fork_pointer(signed)

    async def _new_object(self):
        """No commit names it, so it may be deleted, and a runner may place it."""
        sealed = await self.store.seal(ObjectName(self.volume_id, "data", Nonce.random()), b"content")
        self.record, self.shard = (await self.store.store(sealed)).placement(), bytes(sealed.shards[0])
        holders = [self.grid.index_of(node_id) for _, node_id in sorted(self.record.assignments)]
        self.target, self.holder = map(self.grid.context, holders[:2])
        self.outsider = self.grid.context(min(set(self.grid.running()) - set(holders)))
        self.unused_id = ObjectId.random()

    def _held(self):
        ids = self.record.object_id, self.unused_id
        shards = [self.target.shards.get(self.volume_id, each, 0) for each in ids]
        return shards, self.target.records.placement(self.volume_id, self.record.object_id)

    async def _listing(self, credential):
        """It takes an envelope. Whoever has only a token has the owner's certificate, and not the key."""
        signer = {
            "owner": self.grid.identity,
            "expired_delegation": self.cast.expired,
            "revoked": self.cast.revoked,
            "another_account": self.cast.member,
            "expired": self.grid.identity,
        }.get(credential)
        time = wall_clock() - 2 * MINUTE_MS * (credential == "expired")
        summary = RequestSummary(LISTING_METHOD, str(self.target.node_id), digest(b""), time, Nonce.random(), False)
        signature = await (signer or self.grid.identity).sign_request(summary)
        return SignedRequest(summary, signature if signer else replace(signature, value=bytes(64)), b"")

    async def _payload(self, operation, credential):
        is_in_prefix = credential in self.runner_tokens and credential != "runner_another_prefix"
        volume_id, record = self.volume_id, self.record
        scope = Scope(volume_id, self.runner_tokens[credential].terms.path_prefix if is_in_prefix else "/")
        newer, old_hash = replace(record, version=2), record_hash(record)
        if operation is Operation.RELAY_HANDSHAKE:
            return Nonce.random()
        if operation in _LISTINGS:
            return encode(await self._listing(credential))
        bodies = {
            Operation.PUT_SHARD: PutShard(scope, digest(self.shard), self.shard),
            Operation.PUT_PLACEMENT: PutPlacement(scope, newer, 1),
            Operation.REPLICATE_PLACEMENT: Replica(volume_id, newer),
            Operation.PEER_PLACEMENT_UPDATE: PlacementUpdate(volume_id, old_hash, newer),
            Operation.PEER_RELAY_PUSH_SHARD: PushedShard(volume_id, newer, (), False, self.shard),
            Operation.INVENTORY: Inventory(
                volume_id, b"", (Question.about(record.object_id, record, wants_roots=True),)
            ),
        }
        return encode(bodies.get(operation, scope))

    def _presenting(self, request, credential):
        if credential == "none":
            return request
        if credential in self.tokens:
            return replace(request, auth_token=self.tokens[credential].encode())
        key, target, now = self.holder.keys.identity, self.target.node_id, wall_clock()
        terms = {
            "peer": (key, target, now),
            "peer_without_shard": (self.outsider.keys.identity, target, now),
            "peer_expired": (key, target, now - 2 * MINUTE_MS),
            "peer_unlisted": (SigningKey.random(), target, now),
            "peer_for_another_relay": (key, self.outsider.node_id, now),
        }
        return sign(request, *terms[credential])

    async def admits(self, name, credential):
        """A refusal for any reason but the credential is raised."""
        operation, before = Operation[name], self._held()
        object_id = self.unused_id if operation is Operation.PUT_SHARD else self.record.object_id
        request = Request(Nonce.random(), operation, object_id, 0, payload=await self._payload(operation, credential))
        try:
            answer = await self.store.pool.get(self.target.node_id).call(self._presenting(request, credential))
        except AuthError:
            assert self._held() == before, (name, credential)
            return False
        if self._held() != before:
            await self._new_object()
        return operation not in _LISTINGS or self.volume_id in answer
