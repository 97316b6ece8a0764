"""Runners, and what each offers to do."""

import enum

from cbfs.chain.instructions import Extension, opcode
from cbfs.codec import U32, U64, U128
from cbfs.ids import Address
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint

REPUTATION_UNIT = 10**9
"""One point. A single job moves a reputation by less than a thousandth of that."""

MOUNTS = "mount"


@immutable
class Offer:
    """`capabilities` are those of tasks, and `MOUNTS`. `submitters` are those that it works for, or None for all."""

    capabilities: tuple[str, ...]
    endpoint: Endpoint
    max_concurrent: U32 = 8
    price: U64 = 0
    max_job_value: U64 = 0
    submitters: tuple[Address, ...] | None = None


@immutable
class Runner:
    """A runner with no offer runs only its own account's local jobs. `bonded` is the stake that its jobs tie up."""

    address: Address
    stake: U128
    offer: Offer | None = None
    last_heartbeat: U64 = 0
    reputation: U64 = 50 * REPUTATION_UNIT
    active_jobs: U32 = 0
    bonded: U128 = 0
    failures: U32 = 0
    jailed_until: U64 | None = None
    crashes: tuple[U64, ...] = ()
    leaving_since: U64 | None = None
    is_stopped: bool = False

    @property
    def points(self) -> int:
        return (self.reputation + REPUTATION_UNIT // 2) // REPUTATION_UNIT


class Health(enum.IntEnum):
    HEALTHY = 0
    SILENT = 1
    JAILED = 2
    UNDERSTAKED = 3
    LEAVING = 4


@immutable
class ListedRunner:
    runner: Runner
    health: Health
    is_flagged: bool


@opcode(10)
@immutable
class RegisterRunner(Extension):
    """`stake` is the total bond wanted. An `offer` of None keeps the present one."""

    stake: U64
    offer: Offer | None = None


@opcode(11)
@immutable
class RunnerHeartbeat(Extension):
    """With `is_stopping`, the runner's jobs are reassigned at once."""

    is_stopping: bool = False


@opcode(12)
@immutable
class DeregisterRunner(Extension):
    """Stops new jobs and starts unbonding. Sent again after the unbonding period, it returns the stake."""
