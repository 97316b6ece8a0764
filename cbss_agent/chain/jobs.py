"""Runners, and the jobs that entitle them to an actor's secrets."""

from dataclasses import dataclass

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.codec import U64, U128, FixedBytes
from cbfs.crypto.hashes import keccak256
from cbfs.ids import Address, Nonce
from cbss_agent.threshold.envelope import SecretId


class JobId(FixedBytes):
    SIZE = 32

    @classmethod
    def of(cls, submitter: Address, nonce: Nonce) -> "JobId":
        return cls(keccak256(tags.JOB_ID + submitter + nonce))


@dataclass(frozen=True, slots=True)
class Runner:
    address: Address
    stake: U128


@dataclass(frozen=True, slots=True)
class Assignment:
    """What a job lets its runners ask for, up to the height `until`."""

    job_id: JobId
    actor: Address
    runners: tuple[Address, ...]
    secrets: tuple[SecretId, ...]
    until: U64


@opcode(10)
@dataclass(frozen=True, slots=True)
class RegisterRunner(Extension):
    """`stake` is the total bond wanted."""

    stake: U64


@opcode(20)
@dataclass(frozen=True, slots=True)
class OpenLocalJob(Extension):
    """A job that its submitter runs itself, for a mount or a command. Nothing is selected, verified or paid."""

    nonce: Nonce
    actor: Address
    secrets: tuple[SecretId, ...]
    blocks: U64
