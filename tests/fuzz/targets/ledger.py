"""The state machine, at each state that a short history of storage, jobs and secrets passes through.

The target signs what the fuzzer makes, as any member could, so that the rules behind the signature are reached.
"""

import io
from contextlib import closing
from dataclasses import fields

from cbfs.auth.credentials import Identity
from cbfs.auth.envelope import RequestSummary, Signature, SignedRequest
from cbfs.chain import attachments, custody, forks, requests
from cbfs.chain.instructions import BY_OPCODE, OPCODES
from cbfs.chain.secrets.ceremonies import DutyQuery
from cbfs.chain.secrets.release_context import ReleaseQuery
from cbfs.chain.transaction import BATCH, Transaction
from cbfs.codec import Format, decode, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.database import Database
from cbfs.errors import CbfsError
from cbfs.ids import Nonce, PublicKey
from cbfs.relays.pointer import SignedPointer
from cbfs.store_version import VERSION_FILE, require_version
from ledger import checkpoints as checkpoint_stream
from ledger.calls import ROUTES, Access
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.routes import find_route
from ledger.rules import accounts, delegations
from tests.fuzz.contract import Target, pick, split
from tests.fuzz.history import Replay, recorded
from tests.support.ledger import NETWORK

_BODIES = {
    "/ras/survey": custody.SurveyQuery,
    "/ras/recovery": SignedPointer,
    "/fork-survey": custody.ForkSurveyQuery,
    "/fork-recovery": forks.RecoverFork,
    "/origin-objects": forks.OriginObjects,
    "/recovery": requests.RecoveredObjects,
    "/changes": requests.CommitManifest,
    "/commits-onto": attachments.CommitOnto,
    "/review": attachments.ReviewCommits,
    "/cbss/duties": DutyQuery,
    "/cbss/standing": ReleaseQuery,
    "/ras/authority": requests.AuthorityQuery,
    "/revoke": PublicKey,
    "/ras/volumes": requests.CreateVolume,
    "/snapshots": requests.CreateSnapshot,
    "/commits": attachments.CommitOnto,
}


def _form_of(instruction):
    """Variants, such as the kinds of evidence, each take their own way through a rule, and so each need a seed."""
    return type(instruction), *(type(getattr(instruction, field.name)) for field in fields(instruction))


def transactions(directory, stack):
    """A stage, then a transaction or a batch exactly as it is sent."""
    replay = Replay(history := recorded(), directory, stack)

    def run(data):
        stage, is_batch, body = split(data, 2)
        with replay.at(stage) as context:
            replay.apply(context, TransactionBatch(BATCH.load(body)) if is_batch else WalletTransaction(body))
        assert (BATCH.dump(BATCH.load(body)) if is_batch else Transaction.decode(body).encode()) == body

    seeds = {
        (_form_of(Transaction.decode(sent[0]).instruction), len(sent)): bytes([stage, len(sent) > 1])
        + (BATCH.dump(sent) if sent[1:] else sent[0])
        for stage, sent in history.transactions()
    }
    return Target(list(seeds.values()), run)


def instructions(directory, stack):
    """A stage, a sender, an opcode and the instruction's fields."""
    replay = Replay(history := recorded(), directory, stack)

    def run(data):
        stage, sender, opcode, body = split(data, 3)
        instruction = decode(BY_OPCODE.get(opcode) or pick(list(OPCODES), opcode), body)
        assert encode(instruction) == body
        wallet = pick(history.wallets, sender)
        with replay.at(stage) as context:
            nonce = accounts.member(context, wallet.address).nonce
            signed = Transaction(NETWORK.chain_id, nonce, instruction, wallet.address).signed_by(wallet)
            replay.apply(context, WalletTransaction(signed.encode()))

    def form(stage, sender, instruction):
        return bytes([stage, sender, OPCODES[type(instruction)]]) + encode(instruction)

    seeds, samples, addresses = {}, history.samples(), [wallet.address for wallet in history.wallets]
    for stage, sent in history.transactions():
        first = Transaction.decode(sent[0])
        seeds[_form_of(first.instruction)] = form(stage, addresses.index(first.sender), first.instruction)
    last, senders = len(history.stages) - 1, (0, 1, 2, 3, len(history.wallets) - 1)
    return Target(
        list(seeds.values()), run, [form(last, each, samples.of(kind)) for kind in OPCODES for each in senders]
    )


def ledger_routes(directory, stack):
    """A stage, a sender, a method, a path, a line feed and the body."""
    replay = Replay(history := recorded(), directory, stack)
    samples, key, now_ms = history.samples(), SigningKey.random(), history.stages[0].time_ms
    certs = [Identity(wallet, key, NETWORK, clock=lambda: now_ms).cert for wallet in history.wallets]

    def run(data):
        stage, sender, is_post, rest = split(data, 3)
        method, (path, _, body) = "POST" if is_post else "GET", rest.partition(b"\n")
        route, cert = find_route(method, path := path.decode(errors="replace")), pick(certs, sender)
        with replay.at(stage) as context:
            nonce, challenged = Nonce(bytes(16)), route.access is Access.CHALLENGED_MUTATION
            delegations.CHALLENGES.put(context.state, nonce + cert.terms.wallet_address, context.time_ms)
            summary = RequestSummary(method, path, digest(body), context.time_ms, nonce, challenged)
            request = SignedRequest(summary, Signature(cert, key.sign(summary.signing_bytes(NETWORK.chain_id))), body)
            if route.access is Access.QUERY:
                route.answer.load(route.run(context, path, request))
            else:
                replay.apply(context, request)

    def form(stage, method, path, body):
        return bytes([stage, 0, method == "POST"]) + path.encode() + b"\n" + body

    seeds = []
    for number, stage in enumerate(history.stages):
        if isinstance(sent := stage.payload, SignedRequest):
            seeds.append(form(number, sent.summary.method, sent.summary.path, sent.body))
            if sent.summary.path.endswith("/commits"):
                samples.learn(Format(requests.CommitManifest).load(sent.body))
    return Target(seeds, run, [form(len(history.stages) - 1, *each) for each in _calls(history, samples)])


def _calls(history, samples):
    names = history.path_names | {"number": 1, "name": "name", "id": "0" * 32, "token": "0" * 32}
    for route in ROUTES:
        steps = route.pattern.pattern.replace("[^/]", "").split("/")
        path = "/".join(str(names[step[4 : step.index(">")]]) if "<" in step else step for step in steps)
        kind = next((kind for end, kind in _BODIES.items() if path.endswith(end) and route.method == "POST"), None)
        yield route.method, path, Format(kind).dump(samples.of(kind)) if kind else b""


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


def store_marks(directory, stack):
    def run(data):
        (directory / VERSION_FILE).write_bytes(data)
        require_version(directory, 7)
        assert int((directory / VERSION_FILE).read_bytes()) == 7

    return Target([b"1\n", b"7\n"], run, [b"8\n"])


TARGETS = transactions, instructions, ledger_routes, checkpoints, store_marks
