"""Releasing a secret to a runner that a job entitles to it."""

from dataclasses import field, replace

import trio

from cbfs import tags
from cbfs.crypto.wallet import Wallet
from cbfs.errors import UnavailableError
from cbfs.ids import Address
from cbfs.immutable import immutable
from cbfs.objects.placement import StoredObject
from cbfs.recent import Recent
from cbfs.tasks import task_group
from cbfs.volume.client import Client
from cbss_agent import payloads
from cbss_agent.chain.client import SecretsLedger
from cbss_agent.chain.releases import ReleaseRequest
from cbss_agent.chain.secrets import Policy
from cbss_agent.chain.signed import Signed
from cbss_agent.chain.standing import Standing, StandingQuery
from cbss_agent.memory import forbid_core_dumps
from cbss_agent.proxy.pool import ProxyPool
from cbss_agent.release.complaints import Complaints
from cbss_agent.release.gathering import Gathering
from cbss_agent.threshold import ibe, sharing
from cbss_agent.threshold.envelope import base_aad
from cbss_agent.threshold.hpke import HpkeSecret

_HEIGHT_SKEW = 2
"""A proxy may ask another of the ledger's servers, whose height is a little behind."""

_ATTEMPTS = 2
"""A resharing, a restart or a first connection can spoil one."""


@immutable
class Released:
    version: int
    policy: Policy
    value: bytes = field(repr=False)


class ReleaseClient:
    def __init__(self, nursery: trio.Nursery, client: Client, wallet: Wallet) -> None:
        forbid_core_dumps()
        self.runner = wallet.address
        self.chain = SecretsLedger(client.ledger)
        self.pool = ProxyPool(nursery)
        self._client = client
        self._wallet = wallet
        self._payloads = Recent[StoredObject, bytes](2**20)
        self._complaints = Complaints(nursery, client.ledger, wallet)

    async def standing(self, query: StandingQuery) -> Standing:
        return await self.chain.standing(replace(query, with_proxies=True))

    async def release(self, standing: Standing) -> Released:
        for _ in range(_ATTEMPTS - 1):
            try:
                return await self._attempt(standing)
            except UnavailableError:
                standing = await self.standing(standing.query)
        return await self._attempt(standing)

    async def _payload(self, owner: Address, stored: StoredObject) -> bytes:
        """It never changes, and is useless without a release, so it is kept."""
        if (payload := self._payloads.get(stored)) is None:
            payload = await payloads.fetch(self._client, owner, stored)
            self._payloads.put(stored, payload, len(payload) + 1024)
        return payload

    async def _attempt(self, standing: Standing) -> Released:
        (ciphertext, key), query = standing.released(), standing.query
        standing.check_job(standing.height)
        standing.check_manifest()
        standing.check_policy()
        version, reply_key = standing.version_number, HpkeSecret.random()
        request = ReleaseRequest(
            query.secret_id,
            version,
            query.actor,
            self.runner,
            key.scope,
            query.job_id,
            reply_key.public_key,
            max(0, standing.height - _HEIGHT_SKEW),
            key.committee.epoch,
        )
        signed = Signed.by(self._wallet, tags.RELEASE_REQUEST, request)
        aad = base_aad(query.secret_id, version, ciphertext.wrap_epoch)
        gathering = Gathering(self.pool, signed, reply_key, key.committee, aad)
        try:
            async with task_group() as nursery:
                nursery.start_soon(gathering.run, standing.proxies)
                payload = await self._payload(query.secret_id.account, ciphertext.payload)
        finally:
            self._complaints.consider(signed, gathering)
        value = ibe.decrypt(ciphertext.wrapped_dek, payload, sharing.combine(gathering.partials), aad)
        return Released(version, standing.policy, value)
