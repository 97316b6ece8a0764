"""The routes of runners and jobs as typed calls."""

from collections.abc import AsyncGenerator

from cbfs.chain.client import LedgerClient
from cbfs.chain.jobs.actors import Actor
from cbfs.chain.jobs.entitlements import Entitlement
from cbfs.chain.jobs.records import Job
from cbfs.chain.jobs.runners import ListedRunner, Runner
from cbfs.crypto.threshold.points import G2Bytes
from cbfs.errors import InvalidError
from cbfs.ids import Address, JobId


class JobsLedger:
    def __init__(self, ledger: LedgerClient) -> None:
        self._ledger = ledger

    async def job(self, name: JobId | str) -> Job:
        """Finds a job by its id, or by the first digits of its id."""
        digits = str(name).lower().removeprefix("0x")
        if not 0 < len(digits) <= 2 * JobId.SIZE or digits.strip("0123456789abcdef"):
            raise InvalidError("a job is named by the first hexadecimal digits of its id; `cbfs job list` shows them")
        return await self._ledger.get(Job, f"/jobs/id/{digits}")

    async def submitted(self) -> AsyncGenerator[Job]:
        """Yields the caller's own jobs, newest first."""
        before = 0
        while page := await self._ledger.get(tuple[Job, ...], f"/jobs/before/{before}"):
            before = page[-1].number
            for job in page:
                yield job

    async def assigned(self) -> tuple[Job, ...]:
        return await self._ledger.get(tuple[Job, ...], "/jobs/assigned")

    async def runners(self) -> tuple[ListedRunner, ...]:
        return await self._ledger.get(tuple[ListedRunner, ...], "/runners")

    async def runner(self, address: Address) -> Runner | None:
        return await self._ledger.get_optional(Runner, f"/runners/{address}")

    async def actor(self, address: Address) -> Actor | None:
        return await self._ledger.get_optional(Actor, f"/actors/{address}")

    async def entitlements(self, holder: Address) -> tuple[Entitlement, ...]:
        return await self._ledger.get(tuple[Entitlement, ...], f"/entitlements/{holder}")

    async def beacon_key(self) -> G2Bytes | None:
        return await self._ledger.get_optional(G2Bytes, "/beacon")
