"""What a job gives its runner: tokens, volume keys and values."""

from cbfs import tags
from cbfs.auth.prefixes import Prefixes
from cbfs.auth.runner_tokens import RunnerToken, secret_hash
from cbfs.chain.client import LedgerClient
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.records import AcceptJob, Job, token_id_of, volume_key_id
from cbfs.chain.records import Visibility
from cbfs.chain.secrets.release_context import ReleaseQuery
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.crypto.volume_key import VolumeKey, derive
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CbfsError
from cbfs.ids import JobId, TokenId
from cbfs.local.messages import Message
from cbfs.volume.attached import ATTACHED, Attached
from cbss_agent.release.client import ReleaseClient, Released
from cbss_agent.release.granted import Granted


class JobAccess:
    """A token's secret is derived from the wallet, so a runner that restarts still has it."""

    def __init__(self, ledger: LedgerClient, releases: ReleaseClient, wallet: Wallet) -> None:
        self._ledger = ledger
        self._releases = releases
        self._wallet = wallet
        self._attached: dict[JobId, dict[TokenId, Attached]] = {}

    def _secret(self, token_id: TokenId) -> SecretKey:
        return derive(self._wallet, tags.RUNNER_TOKEN_SECRET + token_id)

    def acceptance(self, job_id: JobId, attempt: int, attachments: int) -> AcceptJob:
        ids = (token_id_of(job_id, attempt, self._wallet.address, index) for index in range(attachments))
        return AcceptJob(job_id, attempt, tuple(secret_hash(self._secret(each)) for each in ids))

    async def _release(self, job: Job, secret_id: SecretId, what: str) -> Released:
        try:
            query = ReleaseQuery(secret_id, 0, job.actor, self._wallet.address, job.job_id)
            return await self._releases.release(await self._releases.release_context(query))
        except CbfsError as error:
            raise type(error)(f"{what} cannot be released: {error}") from None

    async def values(self, job: Job) -> dict[str, Granted]:
        named = job.spec.secrets if job.spec else ()
        released = {each.key: await self._release(job, each.secret_id, each.key) for each in named}
        return {key: Granted(each.value, each.policy.hosts) for key, each in released.items()}

    async def is_owners_secret(self, job: Job, key: str) -> bool:
        query = ReleaseQuery(SecretId.of(job.submitter, key), 0, job.actor, self._wallet.address, job.job_id)
        version = (await self._releases.chain.release_context(query)).version
        return version is not None and bool(version.ciphertext)

    async def attached(self, job: Job, index: int) -> Attached:
        token_id = token_id_of(job.job_id, len(job.attempts) - 1, self._wallet.address, index)
        if known := self._attached.get(job.job_id, {}).get(token_id):
            return known
        if (issued := await self._ledger.runner_token(token_id)) is None:
            raise AuthError(f"job {job.short} has ended")
        volume, key = (await self._ledger.volume(issued.terms.volume_id)).volume, None
        if volume.visibility is Visibility.PRIVATE:
            released = await self._release(job, volume_key_id(volume), f"the key of volume {volume.volume_name}")
            key = VolumeKey(released.value)
        prefix = Prefixes(key).open(issued.sealed_prefix, issued.terms.path_prefix)
        fork_id = head_id if (head_id := job.attachments[index].volume_id) != volume.volume_id else None
        known = Attached(RunnerToken(issued.terms, self._secret(token_id)), key, prefix, fork_id)
        self._attached.setdefault(job.job_id, {})[token_id] = known
        return known

    def forget(self, job_id: JobId) -> None:
        self._attached.pop(job_id, None)

    async def operation(self, arguments: Message) -> Message:
        """For a mount's sync worker. `attachment` is `JOB:INDEX`."""
        job_id, _, index = arguments["attachment"].partition(":")
        attached = await self.attached(await JobsLedger(self._ledger).job(job_id), int(index))
        return {"attached": ATTACHED.dump(attached).hex()}
