"""A relay's and a proxy's `handle`, over a ledger in this process. Neither opens a socket."""

from contextlib import closing
from dataclasses import replace

import trio

from cbfs import tags
from cbfs.auth.delegation import DelegationCert
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.auth.runner_tokens import RunnerTerms, RunnerToken
from cbfs.auth.tokens import AccessMode, Grant, OwnerClaims, OwnerToken
from cbfs.chain.forks import ForkStart, new_fork_id
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.signed import Signed
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest, keccak256
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.errors import from_code
from cbfs.ids import JobId, Nonce, TokenId
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import Assignment, StoredObject
from cbfs.relays.pointer import (
    FORK_POINTER,
    LISTING_METHOD,
    POINTER,
    ForkPointer,
    HeadCommit,
    RootPointer,
    SignedForkPointer,
    SignedPointer,
    pointer_address,
)
from cbfs.relays.pool import RelayPool
from cbfs.relays.protocol import ERRORS, Operation, PutPlacement, PutShard, Request, Response, Scope
from cbfs.secrets import proxy_protocol
from cbfs.secrets.proxy_pool import ProxyPool
from cbss_agent.proxy import context
from cbss_agent.proxy.audit_log import AuditLog
from cbss_agent.proxy.daemon import ProxyService
from cbss_agent.proxy.keys import ProxyKeys
from cbss_agent.proxy.served_log import ServedLog
from cbss_agent.proxy.shares import ShareStore
from relay import peer_protocol
from relay.authority import Authority
from relay.context import RelayContext
from relay.keys import RelayKeys
from relay.peer_protocol import Inventory, PlacementUpdate, PushedShard, Question, Replica, record_hash
from relay.peers import Peers
from relay.records import RecordStore
from relay.service import RelayService
from relay.shards import ShardStore
from tests.fuzz.contract import Target, split
from tests.support.committee import Room
from tests.support.depot import Depot
from tests.support.ledger import NETWORK, Bench


class _Relay:
    def __init__(self, directory, stack):
        self.depot = stack.enter_context(Depot(directory / "ledger"))
        trio.run(self._start, directory, stack)

    async def _start(self, directory, stack):
        depot, identity = self.depot, self.depot.identities[0]
        self.node_id, self.peer = await depot.add_relay(), await depot.add_relay()
        self.scope = Scope(await depot.create(), "/")
        await depot.commit()
        state = await depot.owner.volume(depot.volume_id)
        pointer = RootPointer(state.volume, state.latest)
        self.pointer = POINTER.dump(SignedPointer(pointer, await identity.sign_pointer(pointer)))
        start = ForkStart(new_fork_id(depot.volume_id), "fork", depot.volume_id, 0, state.latest)
        merged = (HeadCommit(depot.volume_id, state.latest),)
        of_fork = ForkPointer(state.volume, (start,), start.fork_id, replace(state.latest, number=2), merged)
        self.fork_pointer = FORK_POINTER.dump(SignedForkPointer(of_fork, await identity.sign_fork_pointer(of_fork)))
        self.token = (await identity.mint_token(Grant(depot.volume_id, "data"))).encode()
        summary = RequestSummary(LISTING_METHOD, str(self.node_id), digest(b""), depot.clock(), Nonce.random(), False)
        self.listing = SignedRequest(summary, await identity.sign_request(summary), b"")

        key, ledger, parameters = depot.keys[self.node_id], depot.other, await depot.other.parameters()
        shards, records = ShardStore(directory, 2**26), stack.enter_context(closing(RecordStore(directory)))
        peers = Peers(RelayPool(None, ledger, depot.clock), key, depot.clock)
        peers.pool.get = lambda _: None
        keys = RelayKeys(depot.wallets[1], key, SigningKey.random())
        own = RelayContext(keys, self.node_id, parameters, ledger, shards, records, peers)
        authority = Authority(ledger, NETWORK, parameters, depot.clock, depot.clock)
        self._service = RelayService(own, authority, depot.clock)

    def as_peer(self, request):
        return peer_protocol.sign(request, self.depot.keys[self.peer], self.node_id, self.depot.clock())

    def call(self, frame):
        try:
            answer = trio.run(self._service.handle, frame)
        except Exception as error:
            raise AssertionError("the relay gave no answer") from error
        if (response := decode(Response, answer)).status:
            raise ERRORS[response.status](response.payload.decode())


def relay_requests(directory, stack):
    """The first byte says whether another relay signs the request that follows."""
    relay = _Relay(directory, stack)
    scope, volume_id = relay.scope, relay.scope.volume_id
    descriptor, shards = seal_object(ObjectName(volume_id, "data", Nonce.random()), b"x" * 40, None, Erasure(2, 1))
    record = StoredObject(descriptor, (Assignment(0, relay.node_id), Assignment(1, relay.peer))).placement()
    old_hash, shard = record_hash(record), bytes(shards[0])

    def run(data):
        is_peer, frame = split(data, 1)
        relay.call(encode(relay.as_peer(decode(Request, frame))) if is_peer else frame)

    def form(is_peer, operation, body=None, object_id=record.object_id):
        payload = b"" if body is None else encode(body)
        request = Request(Nonce.random(), operation, object_id, 0, b"" if is_peer else relay.token, payload)
        return bytes([is_peer]) + encode(request)

    pointer = PutShard(scope, digest(relay.pointer), relay.pointer)
    seeds = [
        form(False, Operation.PUT_SHARD, PutShard(scope, digest(shard), shard)),
        form(False, Operation.PUT_SHARD, pointer, pointer_address(volume_id)),
        form(False, Operation.PUT_SHARD, replace(pointer, shard=relay.fork_pointer), pointer_address(volume_id)),
        form(False, Operation.PUT_PLACEMENT, PutPlacement(scope, record, 0)),
        *(form(each, op, scope) for each in (False, True) for op in (Operation.GET_SHARD, Operation.GET_PLACEMENT)),
        form(False, Operation.RELAY_HANDSHAKE, Nonce.random()),
        form(False, Operation.LIST_POINTERS, relay.listing),
        form(False, Operation.LIST_FORK_POINTERS, relay.listing),
        form(False, Operation.PING),
        form(False, Operation.WAKE),
        form(True, Operation.SYNC_PEERS),
        form(True, Operation.REPLICATE_PLACEMENT, Replica(volume_id, record)),
        form(True, Operation.PEER_PLACEMENT_UPDATE, PlacementUpdate(volume_id, old_hash, record)),
        form(True, Operation.PEER_RELAY_PUSH_SHARD, PushedShard(volume_id, record, (), False, shard)),
        form(
            True,
            Operation.INVENTORY,
            Inventory(volume_id, relay.pointer, (Question.about(record.object_id, record, wants_roots=True),)),
        ),
        form(False, Operation.DELETE_SHARD, scope),
    ]
    return Target(seeds, run)


def tokens(directory, stack):
    """An owner's, a runner's or a peer's token. If the first byte says so, it is claims that the owner then signs."""
    relay = _Relay(directory, stack)
    volume_id, wallet, key = relay.scope.volume_id, relay.depot.wallets[0], SigningKey.random()
    request = Request(Nonce.random(), Operation.GET_SHARD, pointer_address(volume_id), payload=encode(relay.scope))
    write = replace(request, op=Operation.PUT_SHARD, payload=encode(PutShard(relay.scope, digest(b""), relay.pointer)))
    sync = relay.as_peer(Request(Nonce.random(), Operation.SYNC_PEERS))

    def run(data):
        is_claims, token = split(data, 1)
        if is_claims:
            claims = decode(OwnerClaims, token)
            terms = replace(claims.delegation_cert.terms, cbfs_public_key=key.public_key)
            cert = DelegationCert(terms, wallet.sign(terms.signing_hash()))
            token = OwnerToken.sign(replace(claims, delegation_cert=cert), key).encode()
        is_peers = token[:1] == sync.auth_token[:1]
        relay.call(encode(replace(sync if is_peers else write, auth_token=token)))
        assert is_claims or token in (relay.token, sync.auth_token), "a token that nobody signed was accepted"

    terms = RunnerTerms(
        TokenId.random(), JobId.random(), volume_id, wallet.address, AccessMode.READ_WRITE, "/", 9, 0, 9
    )
    seeds = [b"\0" + relay.token, b"\0" + sync.auth_token, b"\1" + encode(OwnerToken.decode(relay.token).claims)]
    return Target(seeds, run, [b"\0" + RunnerToken(terms, SecretKey.random()).encode()])


def proxy_requests(directory, stack):
    """The first byte says whether the rest is a frame, or a request for a release that the runner then signs."""
    room = Room(stack.enter_context(Bench(directory, proxy_soak_period=0, receipt_jitter_ms=0)))

    async def start():
        member = (await room.add(5))[0]
        ceremony_id = (await (await room.begin()).finish()).committee.ceremony_id
        await room.set()
        (shares := ShareStore(directory, member.wallet)).save_share(ceremony_id, member.shares[ceremony_id])
        own = context.ProxyContext(
            ProxyKeys(member.wallet, member.hpke_secret, SigningKey.random()),
            await member.ledger.parameters(),
            member.ledger,
            SecretsLedger(member.ledger),
            ProxyPool(None),
            shares,
            stack.enter_context(closing(ServedLog(directory))),
            AuditLog(directory, room.bench.clock),
        )
        return ProxyService(own, None), await room.request(), proxy_protocol.FetchDeal(ceremony_id, member.id)

    service, release, fetch = trio.run(start)

    def run(data):
        is_release, frame = split(data, 1)
        if is_release:
            signed = Signed(frame, room.wallet.sign(keccak256(tags.RELEASE_REQUEST + frame)))
            frame = proxy_protocol.REQUEST.dump(proxy_protocol.PartialSign(signed))
        try:
            reply = proxy_protocol.REPLY.load(trio.run(service.handle, frame))
        except Exception as error:
            raise AssertionError("the proxy gave no answer") from error
        if isinstance(reply, proxy_protocol.Refusal):
            raise from_code(reply.code, reply.message)

    plain = [
        b"\0" + proxy_protocol.REQUEST.dump(each)
        for each in (proxy_protocol.Health(), proxy_protocol.Nudge(), proxy_protocol.SendReceipts())
    ]
    refused = [b"\0" + proxy_protocol.REQUEST.dump(each) for each in (fetch, proxy_protocol.PartialSign(release))]
    return Target([b"\1" + release.body, *plain], run, refused)


TARGETS = relay_requests, tokens, proxy_requests
