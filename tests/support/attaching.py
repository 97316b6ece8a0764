"""Runner tokens in a grid, for a runner whose part a test plays."""

from contextlib import asynccontextmanager

from cbfs.auth.credentials import Identity
from cbfs.auth.runner_tokens import RunnerToken, secret_hash
from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.records import AcceptJob, SubmitJob, job_id_of, token_id_of
from cbfs.chain.jobs.runners import MOUNTS, Offer, RegisterRunner
from cbfs.chain.jobs.specs import CommandTask, JobSpec
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.ids import Nonce
from cbfs.jobs.client import Jobs
from cbfs.manifest.paths import split_path
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.volume.attached import Attached
from cbfs.volume.volume import Volume

OFFER = Offer(("command:sh", MOUNTS), Endpoint("127.0.0.1", 1, Fingerprint(bytes(32))), 64)
PATIENT = {"runner_heartbeat_timeout": 10**7}


class Hired:
    """The volume's key is handed over directly, since these tests are not about its release."""

    def __init__(self, grid, client, address):
        self.grid, self.client, self.address, self.jobs = grid, client, address, Jobs(grid.client)

    async def attached(self, prefix, mode=AccessMode.READ_WRITE, quota=2**30, name="data"):
        volume, names, nonce, secret = (
            await self.grid.client.open(name),
            split_path(prefix),
            Nonce.random(),
            SecretKey.random(),
        )
        prefixes, info, head_id = volume.repository.prefixes, volume.info, volume.repository.head_id
        attachment = Attachment(
            head_id, mode, prefixes.blind(names), prefixes.seal(names), quota, volume.head.number, "out"
        )
        spec = JobSpec(CommandTask(("sh",)), attachments=(attachment,), timeout_blocks=80_000)
        await self.grid.client.ledger.submit(SubmitJob(nonce, await self.jobs.deploy(()), spec))
        job_id = job_id_of(self.grid.identity.address, nonce)
        await self.client.ledger.submit(AcceptJob(job_id, 0, (secret_hash(secret),)))
        issued = await self.client.ledger.runner_token(token_id_of(job_id, 0, self.address, 0))
        key = await self.grid.identity.unwrap_volume_key(info.volume_id, info.key) if info.key.wrapped_dek else None
        return Attached(RunnerToken(issued.terms, secret), key, names, head_id if volume.repository.fork else None)

    async def open(self, attached):
        repository = await self.client.attached_repository(attached)
        return Volume(repository, await repository.latest())

    async def job(self, attached):
        return await self.jobs.chain.job(attached.token.terms.job_id)


@asynccontextmanager
async def hire(grid):
    identity = Identity(Wallet.random(), SigningKey.random(), grid.network)
    await grid.cluster.admit(identity.address)
    async with grid.connect(identity) as client:
        await client.ledger.submit(RegisterRunner(10_000, OFFER))
        yield Hired(grid, client, identity.address)
