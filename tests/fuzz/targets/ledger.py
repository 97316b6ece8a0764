"""The state machine, at each state that a short history of storage, jobs and secrets passes through.

The target signs what the fuzzer makes, as any member could, so that the rules behind the signature are reached.
"""

import functools
import io
import random
from contextlib import closing, contextmanager
from dataclasses import dataclass

import trio

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, Signature, SignedRequest
from cbfs.chain import attachments, custody, recovery, requests
from cbfs.chain.instructions import BY_OPCODE, OPCODES
from cbfs.chain.records import SnapshotRecord
from cbfs.chain.transaction import BATCH, Transaction
from cbfs.codec import Format, decode, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.database import Database
from cbfs.errors import CbfsError
from cbfs.ids import Nonce, PublicKey
from cbfs.relays.pointer import SignedPointer
from cbss_agent.chain.ceremonies import DutyQuery
from cbss_agent.chain.committees import Scope
from cbss_agent.chain.standing import StandingQuery
from ledger import checkpoints as checkpoint_stream
from ledger import machine, timers
from ledger.actors import accounts, delegations
from ledger.calls import ROUTES, Access
from ledger.log.entries import Entry, Tick, TransactionBatch, WalletTransaction
from ledger.position import position
from ledger.routes import find_route
from tests.fuzz.contract import Target, pick, split
from tests.fuzz.samples import Samples
from tests.support.committee import Room
from tests.support.ledger import NETWORK
from tests.support.market import VOTE, Market

_BODIES = {
    "/ras/survey": custody.SurveyQuery,
    "/ras/recovery": SignedPointer,
    "/recovery": recovery.RecoveredObjects,
    "/changes": requests.CommitManifest,
    "/commits-onto": attachments.CommitOnto,
    "/review": attachments.ReviewCommits,
    "/cbss/duties": DutyQuery,
    "/cbss/standing": StandingQuery,
    "/ras/authority": requests.AuthorityQuery,
    "/revoke": PublicKey,
    "/ras/volumes": requests.CreateVolume,
    "/snapshots": requests.CreateSnapshot,
    "/commits": attachments.CommitOnto,
}
_MOST_TICKS = 3


@dataclass(frozen=True)
class _Stage:
    rows: list
    height: int
    time_ms: int
    payload: object
    """What was applied next."""


class _History:
    def __init__(self, directory, stack):
        self.stages, self.samples = [], Samples(random.Random(0))
        self.market = stack.enter_context(Market(directory / "ledger", proxy_soak_period=0))
        self.node, self.room = self.market.node, Room(self.market)
        self._submit, self.node.submit = self.node.submit, self._record
        trio.run(self._play)
        self._record(Tick())
        self.node.submit = self._submit
        self.wallets = [
            *self.market.wallets,
            *(each.wallet for each in (*self.market.parties.values(), *self.room.members)),
        ]
        self.senders = [wallet.address for wallet in self.wallets]
        self._beacon = functools.cache(functools.partial(self.node._beacon_key.sign, NETWORK.chain_id))
        self._scratch = stack.enter_context(closing(Database(directory / "scratch")))

    def _record(self, payload):
        with self.node._state.reading() as state:
            stage = _Stage(list(state.cursor()), self.market.seconds, self.market.clock(), payload)
        answer = self._submit(payload)
        self.stages.append(stage)
        return answer

    async def _play(self):
        market, room = self.market, self.room
        await room.add(5)
        await (await room.begin()).finish()
        await room.set()
        self.release = await room.request()
        await room.members[0].ledger.submit(room.receipt(room.members[0], self.release))
        await market.create()
        self.relay = await market.add_relay()
        self.object_id = await market.store(100)
        await market.claim(self.relay, self.object_id)
        await market.beat(self.relay)
        snapshot = requests.CreateSnapshot("name", 1)
        await market.owner.post(SnapshotRecord, f"/ras/volumes/{market.volume_id}/snapshots", snapshot)
        for _ in range(3):
            market.hire()
        market.finish(market.user.submit(verification=VOTE), b'{"a": [1]}', b'{"a": [1]}', b"2")
        self.job_id = market.user.submit()
        for record in (await market.volume(), room.key, self.job_id, market.actor, self.relay):
            self.samples.learn(record)

    def transactions(self):
        """Each with the number of the stage at which it is valid. Of a batch, that is true only of the first."""
        for number, stage in enumerate(self.stages):
            if isinstance(stage.payload, WalletTransaction | TransactionBatch):
                encoded = stage.payload.encoded
                yield number, (encoded,) if isinstance(encoded, bytes) else encoded

    @contextmanager
    def at(self, number):
        """Nothing that is done in it lasts."""
        stage, state = pick(self.stages, number), self._scratch._environment.begin(write=True)
        try:
            state.cursor().putmulti(stage.rows)
            yield machine.context_of(state, self.node.genesis, stage.height, stage.time_ms)
        finally:
            state.abort()

    def _enter(self, state, height, time_ms, payload):
        entry = Entry(height, time_ms, payload, self._beacon(position(state).index + 1))
        machine.apply(state, self.node.genesis, entry)

    def apply(self, context, payload):
        """A timer that refuses would stop the ledger for good, so those that follow must all fire."""
        self._enter(context.state, context.height, context.time_ms, payload)
        for _ in range(_MOST_TICKS):
            try:
                self._enter(context.state, max(context.height, timers.next_due(context.state)), context.time_ms, Tick())
            except CbfsError as error:
                raise AssertionError("a timer refused to fire") from error


def transactions(directory, stack):
    """A stage, then a transaction or a batch exactly as it is sent."""
    history = _History(directory, stack)

    def run(data):
        stage, is_batch, body = split(data, 2)
        with history.at(stage) as context:
            history.apply(context, TransactionBatch(BATCH.load(body)) if is_batch else WalletTransaction(body))
        assert (BATCH.dump(BATCH.load(body)) if is_batch else Transaction.decode(body).encode()) == body

    seeds = {
        type(Transaction.decode(sent[0]).instruction): bytes([stage, len(sent) > 1])
        + (BATCH.dump(sent) if sent[1:] else sent[0])
        for stage, sent in history.transactions()
    }
    return Target(list(seeds.values()), run)


def instructions(directory, stack):
    """A stage, a sender, an opcode and the instruction's fields."""
    history = _History(directory, stack)

    def run(data):
        stage, sender, opcode, body = split(data, 3)
        instruction = decode(BY_OPCODE.get(opcode) or pick(list(OPCODES), opcode), body)
        assert encode(instruction) == body
        wallet = pick(history.wallets, sender)
        with history.at(stage) as context:
            nonce = accounts.member(context, wallet.address).nonce
            signed = Transaction(NETWORK.chain_id, nonce, instruction, wallet.address).signed_by(wallet)
            history.apply(context, WalletTransaction(signed.encode()))

    def form(stage, sender, instruction):
        return bytes([stage, sender, OPCODES[type(instruction)]]) + encode(instruction)

    seeds = {}
    for stage, sent in history.transactions():
        first = Transaction.decode(sent[0])
        history.samples.learn(first)
        seeds[type(first.instruction)] = form(stage, history.senders.index(first.sender), first.instruction)
    last, senders = len(history.stages) - 1, (0, 1, 2, 3, len(history.wallets) - 1)
    return Target(
        list(seeds.values()), run, [form(last, each, history.samples.of(kind)) for kind in OPCODES for each in senders]
    )


def ledger_routes(directory, stack):
    """A stage, a sender, a method, a path, a line feed and the body."""
    history, key = _History(directory, stack), SigningKey.random()
    certs = [Identity(wallet, key, NETWORK, clock=history.market.clock).cert for wallet in history.wallets]

    def run(data):
        stage, sender, is_post, rest = split(data, 3)
        method, (path, _, body) = "POST" if is_post else "GET", rest.partition(b"\n")
        route, cert = find_route(method, path := path.decode(errors="replace")), pick(certs, sender)
        with history.at(stage) as context:
            nonce, challenged = Nonce(bytes(16)), route.access is Access.CHALLENGED_MUTATION
            delegations.CHALLENGES.put(context.state, nonce + cert.terms.wallet_address, context.time_ms)
            summary = RequestSummary(method, path, digest(body), context.time_ms, nonce, challenged)
            request = SignedRequest(summary, Signature(cert, key.sign(summary.signing_bytes(NETWORK.chain_id))), body)
            if route.access is Access.QUERY:
                route.answer.load(route.run(context, path, request))
            else:
                history.apply(context, request)

    def form(stage, method, path, body):
        return bytes([stage, 0, method == "POST"]) + path.encode() + b"\n" + body

    seeds = []
    for number, stage in enumerate(history.stages):
        if isinstance(sent := stage.payload, SignedRequest):
            seeds.append(form(number, sent.summary.method, sent.summary.path, sent.body))
            if sent.summary.path.endswith("/commits"):
                history.samples.learn(Format(requests.CommitManifest).load(sent.body))
    return Target(seeds, run, [form(len(history.stages) - 1, *each) for each in _calls(history)])


def _calls(history):
    market = history.market
    names = {"volume": market.volume_id, "node": history.relay, "object": history.object_id, "number": 1}
    names |= {"address": market.user.address, "digits": history.job_id.hex()[:9], "name": "name"}
    names |= {"scope": encode(history.room.scope, Scope).hex(), "id": "0" * 32, "token": "0" * 32}
    names |= {"key": "0" * 64, "release": "0" * 64, "proxy": history.room.members[0].id}
    for route in ROUTES:
        steps = route.pattern.pattern.replace("[^/]", "").split("/")
        path = "/".join(str(names[step[4 : step.index(">")]]) if "<" in step else step for step in steps)
        kind = next((kind for end, kind in _BODIES.items() if path.endswith(end) and route.method == "POST"), None)
        yield route.method, path, Format(kind).dump(history.samples.of(kind)) if kind else b""


def checkpoints(directory, stack):
    database, path = stack.enter_context(closing(Database(directory / "state"))), directory / "checkpoint"

    def written():
        with database.reading() as state:
            checkpoint_stream.write(state, file := io.BytesIO())
        return file.getvalue()

    def run(data):
        before = written()
        path.write_bytes(data)
        try:
            with path.open("rb") as file:
                checkpoint_stream.restore(database, file)
        except CbfsError:
            assert written() == before
            raise
        assert written()[-32:] == data[-32:]

    empty = written()
    with database.writing() as state:
        for number in range(4):
            state.put(b"table:%d" % number, b"value" * number)
    return Target([empty, written()], run)


TARGETS = transactions, instructions, ledger_routes, checkpoints
