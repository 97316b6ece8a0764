"""Frames, relays' inventories, request envelopes, invitations and the lines of local sockets."""

import base64
import socket

import trio

from appliance.cluster.invitations import Account, Invitation, ServerPassword, Voucher
from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, SignedRequest
from cbfs.chain.custody import GcStatus, SurveyedObject
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import NotFoundError
from cbfs.ids import NodeId, Nonce, VolumeId
from cbfs.local import messages, streams
from cbfs.objects import proof
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import Assignment, StoredObject
from cbfs.relays.protocol import Operation
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.transport.frames import FrameParser, header_for
from relay.older_peers import OlderRank, OlderReport, take_older_inventory
from relay.peer_protocol import Inventory, ObjectReport, Question, ShardSummary, record_hash
from relay.records import Holding
from relay.upkeep.holders import Evidence, choose_holders, may_drop
from relay.upkeep.object_state import ObjectState
from tests.fuzz.contract import Target, split
from tests.support.ledger import NETWORK

NOW = 1_800_000_000_000


def frames(directory, stack):
    def run(data):
        step, stream = split(data, 1)
        parser = FrameParser()
        for start in range(0, len(stream), step + 1):
            parser.feed(stream[start : start + step + 1])
        payload = parser.finish()
        assert header_for(payload) + payload == stream

    return Target([bytes([step]) + header_for(each) + each for step in (0, 255) for each in (b"", b"x" * 700)], run)


def envelopes(directory, stack):
    identity = Identity(Wallet.random(), SigningKey.random(), NETWORK, clock=lambda: NOW)
    summaries = [RequestSummary("POST", "/", digest(b"body"), NOW, Nonce.random(), each) for each in (False, True)]
    signed = [SignedRequest(each, trio.run(identity.sign_request, each), b"body") for each in summaries]

    def run(data):
        headers = dict(line.partition(": ")[::2] for line in data.decode("latin-1").split("\n"))
        request = SignedRequest.from_http("POST", "/", headers, b"body")
        assert SignedRequest.from_http("POST", "/", request.headers(), b"body") == request
        request.verify(NETWORK, NOW)
        assert request in signed

    return Target(["\n".join(map(": ".join, each.headers().items())).encode() for each in signed], run)


def invitations(directory, stack):
    """An input that is not text gets a right checksum, so that the record behind it is reached."""
    ledgers = (Endpoint("127.0.0.1", 7000, Fingerprint.random()), Endpoint("::1", 1, Fingerprint.random()))
    gifts = Voucher(Wallet.random()), Account(Wallet.random()), ServerPassword(SecretKey.random())
    texts = [Invitation(NETWORK, ledgers, gift).text().encode() for gift in gifts]

    def run(data):
        text = data if data.startswith(b"cbfs-") else base64.urlsafe_b64encode(data + digest(data)[:4])
        invitation = Invitation.parse(text.decode(errors="surrogateescape"))
        assert Invitation.parse(invitation.text()) == invitation
        if isinstance(invitation.gift, Voucher | Account):
            return invitation.gift.wallet.address
        return invitation.is_local

    return Target([*texts, *(base64.urlsafe_b64decode(text[5:] + b"==")[:-4] for text in texts)], run)


def local_lines(directory, stack):
    async def echo(arguments):
        return arguments

    async def serve(line):
        near, far = socket.socketpair()
        with near, far:
            near.sendall(line)
            near.shutdown(socket.SHUT_WR)
            stream = trio.SocketStream(trio.socket.from_stdlib_socket(far.dup()))
            async with stream:
                return messages.answer_line(await streams._dispatch(stream, {"echo": echo}))

    def run(data):
        is_answer, line = split(data, 1)
        assert isinstance(messages.read_answer(line if is_answer else trio.run(serve, line), "the daemon"), dict)

    arguments = {"path": "/a\u00e9", "numbers": [1, 2.5, None, {"deep": [True]}]}
    seeds = [b"\0" + messages.request_line("echo", arguments), b"\1" + messages.answer_line(arguments)]
    return Target(seeds, run, [b"\1" + messages.answer_line(NotFoundError("gone"))])


def inventories(directory, stack):
    """Three peers' answers about one object, in either form, and what a relay concludes from them."""
    nodes, name = [NodeId.random() for _ in range(4)], ObjectName(VolumeId.random(), "data", Nonce.random())
    descriptor, shards = seal_object(name, b"x" * 40, None, Erasure(2, 1))
    record = StoredObject(descriptor, tuple(map(Assignment, range(3), nodes))).placement()
    kept = [ShardSummary(index, digest(shard), proof.shard_root(shard)) for index, shard in enumerate(shards)]
    verdict = SurveyedObject(GcStatus.LIVE, descriptor.proof_root, None, 40)

    def run(data):
        is_older, answer = split(data, 1)

        async def call(operation, *_):
            return answer if operation is Operation.INVENTORY else encode(record)

        inventory = Inventory(name.volume_id, b"", (Question(record.object_id),) * 3)
        reports = (
            trio.run(take_older_inventory, call, nodes[1], inventory)
            if is_older
            else decode(tuple[ObjectReport, ...], answer)
        )
        case = ObjectState(
            name.volume_id, record.object_id, [0], verdict, Holding(0), record, Erasure(2, 1), own=(kept[0],)
        )
        case.reports = {
            node: each.filled_in(record.object_id, record) for node, each in zip(nodes[1:], reports, strict=False)
        }
        assert case.anchored_roots(record.layout) in ((), tuple(each.root for each in kept))
        records = {node: each.record for node, each in case.reports.items() if each.record} | {nodes[0]: record}
        evidence = Evidence(
            nodes[0], record, 1, records, case.holders_of(record.layout) | {nodes[0]: {0}}, [nodes[2]], ()
        )
        chosen = choose_holders(evidence)
        assert len(set(chosen.values())) == len(chosen)
        assert not may_drop(evidence, 0)

    reports = (
        ObjectReport(True, None, (kept[1],), tuple(each.root for each in kept)),
        ObjectReport(False, None, (), ()),
        ObjectReport(False, record.with_holders({2: nodes[3]}), tuple(kept), ()),
    )
    older = (OlderReport(OlderRank(1, record_hash(record)), kept[1].root, ()), OlderReport(None, None, ()))
    return Target(
        [b"\0" + encode(reports, tuple[ObjectReport, ...]), b"\1" + encode(older, tuple[OlderReport, ...])], run
    )


TARGETS = frames, inventories, envelopes, invitations, local_lines
