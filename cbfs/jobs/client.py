"""Submitting jobs, and following them to their end."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import trio

from cbfs import tags
from cbfs.chain.jobs.actors import DeployActor, actor_address, local_salt
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.entitlements import GrantEntitlement, RevokeEntitlement, pool_membership
from cbfs.chain.jobs.records import EndJob, Job, SubmitJob, job_id_of
from cbfs.chain.jobs.specs import JobSpec, NamedSecret
from cbfs.crypto.hashes import keccak256
from cbfs.errors import ConflictError, UnavailableError
from cbfs.ids import Address, Digest, JobId, Nonce
from cbfs.jobs import attachments
from cbfs.jobs.attach_option import Attach
from cbfs.jobs.attachments import AttachedVolume
from cbfs.retry import Backoff
from cbfs.secrets.references import Reference, by_key
from cbfs.volume.client import Client

DEFAULT_POOL = "default"
_POLL_BACKOFF = Backoff(0.075, 0.5, factor=1.5)
_OUTAGE_TIMEOUT = 120.0


def named_salt(name: str) -> Digest:
    return keccak256(tags.JOB_ACTOR + b"name:" + name.encode(errors="replace"))


class Jobs:
    def __init__(self, client: Client) -> None:
        self.chain = JobsLedger(client.ledger)
        self._client = client
        self._ledger = client.ledger

    async def named_secrets(self, references: Iterable[str]) -> tuple[NamedSecret, ...]:
        own = await self._ledger.credentials.account()
        parsed = map(Reference.parse, by_key(tuple(references)).values())
        return tuple(NamedSecret(each.secret_id(own).account, each.key) for each in parsed)

    async def pool_id(self, pool: str) -> bytes:
        """The id of the pool `NAME`, or of another account's `0xACCOUNT/NAME`."""
        account, _, name = pool.partition("/") if pool.startswith("0x") and "/" in pool else ("", "", pool)
        return (Address.parse(account) if account else await self._ledger.credentials.account()) + name.encode(
            errors="replace"
        )

    async def admit(self, runner: Address, pool: str = DEFAULT_POOL) -> None:
        with suppress(ConflictError):
            await self._ledger.submit(GrantEntitlement(runner, pool_membership(await self.pool_id(pool))))

    async def dismiss(self, runner: Address, pool: str = DEFAULT_POOL) -> bool:
        """Returns whether it was in the pool."""
        right = pool_membership(await self.pool_id(pool))
        held = [each for each in await self.chain.entitlements(runner) if each.right == right]
        for entitlement in held:
            await self._ledger.submit(RevokeEntitlement(entitlement.entitlement_id))
        return bool(held)

    async def deploy(self, secrets: Sequence[NamedSecret], name: str | None = None) -> Address:
        """With no name, the actor is the one that declares just these keys. For one key, that is the local actor."""
        ids = tuple(sorted(each.secret_id for each in secrets))
        of_keys = (
            local_salt(ids[0])
            if len(ids) == 1
            else keccak256(tags.JOB_ACTOR + b"".join(each.canonical for each in ids))
        )
        salt = of_keys if name is None else named_salt(name)
        address = actor_address(await self._ledger.credentials.account(), salt)
        if (known := await self.chain.actor(address)) is None or known.secrets != ids:
            await self._ledger.submit(DeployActor(salt, ids))
        return address

    async def actor_named(self, name: str) -> Address:
        return (
            Address.parse(name)
            if name.startswith("0x")
            else actor_address(await self._ledger.credentials.account(), named_salt(name))
        )

    async def submit(self, spec: JobSpec, attach: Sequence[Attach] = (), actor: Address | None = None) -> Job:
        actor, nonce = actor or await self.deploy(spec.secrets), Nonce.random()
        prepared = [await attachments.prepare(self._client, each) for each in attach]
        await self._ledger.submit(SubmitJob(nonce, actor, replace(spec, attachments=(*spec.attachments, *prepared))))
        return await self.chain.job(job_id_of(await self._ledger.credentials.account(), nonce))

    async def volumes(self, job: Job) -> list[AttachedVolume]:
        return [await AttachedVolume.open(self._client, job.job_id, each) for each in job.attachments]

    async def collect(self, job: Job) -> Job:
        """Checking a job's commits fails it if it wrote outside its prefix, so the job is read again afterwards."""
        written = [each for each in job.attachments if each.writes]
        for attachment in written:
            await (await AttachedVolume.open(self._client, job.job_id, attachment)).collect()
        return await self.chain.job(job.job_id) if written else job

    async def wait(self, job_id: JobId, on_change: Callable[[Job], object] = lambda _: None) -> Job:
        """Returns once it has ended and what it wrote is in the volume."""
        delays, answered_at, seen = _POLL_BACKOFF.delays(), trio.current_time(), None
        while True:
            try:
                job, answered_at = await self.chain.job(job_id), trio.current_time()
                if job.has_ended:
                    return await self.collect(job)
                if seen != (seen := (job.state, len(job.attempts))):
                    on_change(job)
            except UnavailableError:
                if trio.current_time() > answered_at + _OUTAGE_TIMEOUT:
                    raise
            await trio.sleep(next(delays))

    async def cancel(self, job_id: JobId, reason: str = "its submitter cancelled it") -> None:
        await self._ledger.submit(EndJob(job_id, reason))
