"""A `Depot` with runners and submitters whose every step a test takes."""

from dataclasses import replace
from itertools import count

from cbfs import tags
from cbfs.chain.instructions import Transfer
from cbfs.chain.jobs.actors import DeployActor, actor_address
from cbfs.chain.jobs.records import (
    AcceptJob,
    AttestCrash,
    CommitResult,
    Crash,
    CrashSignal,
    EndJob,
    Outcome,
    RevealResults,
    SubmitJob,
    commitment_to,
    job_id_of,
)
from cbfs.chain.jobs.runners import MOUNTS, Offer, RegisterRunner, RunnerHeartbeat
from cbfs.chain.jobs.specs import HttpTask, JobSpec, Mode, Verification
from cbfs.chain.signed import Signed
from cbfs.chain.transaction import Transaction
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.wallet import Wallet
from cbfs.ids import Digest, Nonce
from cbfs.transport.endpoint import Endpoint, Fingerprint
from ledger import machine
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.rules import accounts
from ledger.rules.jobs import records, runner_registry
from tests.support.depot import Depot
from tests.support.ledger import NETWORK

OFFER = Offer(("http", "command:sh", MOUNTS), Endpoint("127.0.0.1", 1, Fingerprint(bytes(32))))
FETCH = HttpTask("GET", "https://example.test/")
BONDED = Verification(Mode.ECONOMIC_BOND)
VOTE = Verification(Mode.MAJORITY_VOTE, 3, 2)


class Party:
    def __init__(self, market, wallet):
        self.market, self.wallet, self.address = market, wallet, wallet.address

    def send(self, *instructions):
        first = self.market.read(accounts.member, self.address).nonce
        signed = tuple(
            Transaction(NETWORK.chain_id, nonce, each, self.address).signed_by(self.wallet).encode()
            for nonce, each in enumerate(instructions, first)
        )
        self.market.node.submit(TransactionBatch(signed) if signed[1:] else WalletTransaction(signed[0]))

    @property
    def balance(self):
        return self.market.read(accounts.balance, self.address)

    @property
    def record(self):
        return self.market.read(runner_registry.existing, self.address)

    @property
    def health(self):
        return self.market.read(runner_registry.health, self.record)

    def deploy(self, *secrets):
        self.send(DeployActor(salt := Digest.random(), secrets))
        return actor_address(self.address, salt)

    def submit(self, task=FETCH, actor=None, **fields):
        nonce = self.market.nonce()
        self.send(SubmitJob(nonce, actor or self.market.actor, JobSpec(task, **fields)))
        return job_id_of(self.address, nonce)

    def cancel(self, job_id):
        self.send(EndJob(job_id, "cancelled"))

    def beat(self):
        self.send(RunnerHeartbeat())

    def _attempt(self, job_id):
        return max(0, len(self.market.job(job_id).attempts) - 1)

    def accept(self, job_id):
        hashes = tuple(Digest.random() for _ in self.market.job(job_id).attachments)
        self.send(AcceptJob(job_id, self._attempt(job_id), hashes))

    def outcome(self, job_id, data=b"1", succeeded=True):
        return Signed.by(self.wallet, tags.JOB_OUTCOME, Outcome(job_id, self._attempt(job_id), succeeded, data))

    def commit(self, job_id, outcome):
        self.send(CommitResult(job_id, self._attempt(job_id), commitment_to(outcome)))

    def work(self, job_id, data=b"1", succeeded=True):
        self.accept(job_id)
        self.commit(job_id, outcome := self.outcome(job_id, data, succeeded))
        return outcome

    def reveal(self, job_id, *outcomes):
        self.send(RevealResults(job_id, outcomes))

    def crash(self, job_id):
        crash = Crash(job_id, self._attempt(job_id), CrashSignal.OTHER)
        return AttestCrash(Signed.by(self.wallet, tags.JOB_CRASH, crash))


class Market(Depot):
    def __init__(self, directory, **parameters):
        super().__init__(directory, balance=10**9, **parameters)
        self.user, self.stranger, self.treasury = (Party(self, wallet) for wallet in self.wallets)
        self.parties, self._numbers = {}, count(1)
        self.actor = self.user.deploy()

    def nonce(self):
        return Nonce(next(self._numbers).to_bytes(Nonce.SIZE))

    def read(self, function, *arguments):
        with self.node._state.reading() as state:
            return function(machine.context_of(state, self.node.genesis, self.seconds, self.clock()), *arguments)

    def rows(self, table):
        return self.read(lambda context: dict(table.scan(context.state)))

    def party(self, balance=0):
        party = Party(self, Wallet(keccak256(self.nonce())))
        self.stranger.send(Transfer(party.address, balance))
        self.parties[party.address] = party
        return party

    def hire(self, stake=10_000, **offer):
        runner = self.party(stake)
        runner.send(RegisterRunner(stake, replace(OFFER, max_job_value=offer.get("price", 0), **offer)))
        return runner

    def job(self, job_id):
        return self.read(records.existing, job_id)

    def seated(self, job_id):
        return [self.parties[seat.runner] for seat in self.job(job_id).attempts[-1].seats]

    def steps(self, job_id, attempt=-1):
        return [seat.step for seat in self.job(job_id).attempts[attempt].seats]

    def wait(self, blocks=0):
        self.advance(self.seconds + blocks)

    def finish(self, job_id, *results):
        """Each runner, in the order of the draw, delivers one of the results and reveals it itself."""
        runners = self.seated(job_id)
        outcomes = [each.work(job_id, data) for each, data in zip(runners, results or [b"1"], strict=True)]
        for runner, outcome in zip(runners, outcomes, strict=True):
            runner.reveal(job_id, outcome)
        return self.job(job_id)
