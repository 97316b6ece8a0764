"""Jobs, and what they entitle their runners to."""

import enum
from typing import NamedTuple

from cbfs import tags
from cbfs.chain.attachments import Attachment
from cbfs.chain.instructions import Extension, opcode
from cbfs.chain.jobs.specs import JobSpec
from cbfs.chain.records import StorageCommitment
from cbfs.chain.signed import Signed
from cbfs.codec import U8, U64, U128, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.ids import Address, Digest, JobId, Nonce, TokenId
from cbfs.immutable import immutable


def job_id_of(submitter: Address, nonce: Nonce) -> JobId:
    return JobId(keccak256(tags.JOB_ID + submitter + nonce))


def token_id_of(job_id: JobId, attempt: int, runner: Address, index: int) -> TokenId:
    return TokenId(keccak256(tags.RUNNER_TOKEN_ID + job_id + bytes([attempt, index]) + runner)[: TokenId.SIZE])


def volume_key_name(volume: StorageCommitment) -> str:
    """No other key's name can hold a slash, so no `--secret` reaches it."""
    return f"volume/{volume.volume_name}/{volume.created_at_ms}"


def volume_key_id(volume: StorageCommitment) -> SecretId:
    return SecretId.of(volume.owner, volume_key_name(volume))


class Former(NamedTuple):
    """A runner that has left the job. Receipts for secrets released to it up to `until` are still accepted."""

    runner: Address
    until: U64


@immutable
class Assignment:
    """What a job lets its runners ask for, up to the height `until`.

    `keeps_to_hosts` says that the runner sends the requests itself, and so can obey a secret's list of hosts.
    """

    job_id: JobId
    actor: Address
    runners: tuple[Address, ...]
    secrets: tuple[SecretId, ...]
    until: U64
    volume_keys: tuple[SecretId, ...] = ()
    keeps_to_hosts: bool = False
    former: tuple[Former, ...] = ()

    def includes(self, runner: Address, height: int) -> bool:
        was_seated = any(each.runner == runner and height <= each.until for each in self.former)
        return was_seated or (runner in self.runners and height <= self.until)


class Candidate(NamedTuple):
    address: Address
    stake: U128
    reputation: U64


@immutable
class Draw:
    """The inputs needed to repeat a selection of runners. `beacon` is the ledger's signature of `round`."""

    round: U64
    beacon: G1Bytes
    height: U64
    candidates: tuple[Candidate, ...]


class Step(enum.IntEnum):
    """How far one runner has got, or how its part ended."""

    ASSIGNED = 0
    ACCEPTED = 1
    COMMITTED = 2
    REVEALED = 3
    AGREED = 4
    DISSENTED = 5
    TIMED_OUT = 6
    CRASHED = 7
    SLASHED = 8


@immutable
class Seat:
    runner: Address
    price: U64
    bond: U64
    step: Step = Step.ASSIGNED
    commitment: Digest | None = None


@immutable
class Attempt:
    """One try at a job, with a seat for each runner that was drawn. A local job has one attempt, and no draw."""

    draw: Draw | None
    seats: tuple[Seat, ...]
    aggregator: Address
    threshold: U8
    was_aggregated: bool = False

    def seat_of(self, runner: Address) -> Seat | None:
        return next((seat for seat in self.seats if seat.runner == runner), None)


class JobState(enum.IntEnum):
    QUEUED = 0
    RUNNING = 1
    REVEALING = 2
    COMPLETED = 3
    FAILED = 4


@immutable
class Job:
    """A local job has no `spec`. `deadline` is of its present state. `result` is JSON, and `reason` why it failed."""

    job_id: JobId
    number: U64
    submitter: Address
    actor: Address
    spec: JobSpec | None
    attachments: tuple[Attachment, ...]
    submitted_at: U64
    submitted_at_ms: U64
    state: JobState
    since: U64
    deadline: U64
    attempts: tuple[Attempt, ...] = ()
    escrow: U64 = 0
    paid: U64 = 0
    result: bytes = b""
    reason: str = ""
    renewed_at: U64 = 0

    @property
    def has_ended(self) -> bool:
        return self.state >= JobState.COMPLETED

    @property
    def short(self) -> str:
        return self.job_id.hex()[:12]


@immutable
class Outcome:
    """What a runner signs. `data` is the result, or in UTF-8 the reason why there is none."""

    job_id: JobId
    attempt: U8
    succeeded: bool
    data: bytes


def commitment_to(outcome: Signed) -> Digest:
    """Nobody else can make the signature, so the commitment hides even a result that could be guessed."""
    return keccak256(encode(outcome))


@opcode(20)
@immutable
class OpenLocalJob(Extension):
    """A job that its submitter runs itself, for a mount or a command. Nothing is selected, verified or paid."""

    nonce: Nonce
    actor: Address
    secrets: tuple[SecretId, ...]
    blocks: U64


@opcode(21)
@immutable
class SubmitJob(Extension):
    nonce: Nonce
    actor: Address
    spec: JobSpec


@opcode(22)
@immutable
class AttachLocally(Extension):
    """A local job with volumes. It keeps its prefixes from other jobs for as long as it is renewed."""

    nonce: Nonce
    actor: Address
    attachments: tuple[Attachment, ...]


@opcode(23)
@immutable
class RenewJob(Extension):
    job_id: JobId


@opcode(24)
@immutable
class EndJob(Extension):
    """Sent by the submitter. A reason marks the job as failed, and only a local job can end without one."""

    job_id: JobId
    reason: str
    result: bytes = b""


@opcode(25)
@immutable
class AcceptJob(Extension):
    """Accepts a job, which issues its tokens. Each attachment has the hash of a secret that the runner keeps."""

    job_id: JobId
    attempt: U8
    secret_hashes: tuple[Digest, ...]


@opcode(26)
@immutable
class CommitResult(Extension):
    job_id: JobId
    attempt: U8
    commitment: Digest


@opcode(27)
@immutable
class RevealResults(Extension):
    """Reveals the sender's own `Outcome`. The aggregator may reveal any runner's."""

    job_id: JobId
    outcomes: tuple[Signed, ...]


class CrashSignal(enum.IntEnum):
    OUT_OF_MEMORY = 0
    NETWORK_PARTITION = 1
    HARDWARE_FAULT = 2
    ATTESTATION_LOST = 3
    OTHER = 4


@immutable
class Crash:
    job_id: JobId
    attempt: U8
    signal: CrashSignal


@opcode(28)
@immutable
class AttestCrash(Extension):
    """A `Crash` that the runner has signed, perhaps beforehand, so that a watchdog can send it."""

    crash: Signed
