"""Releasing a secret to a runner that a job entitles to it."""

from dataclasses import field, replace

import trio

from cbfs import tags
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.records import Policy
from cbfs.chain.secrets.release_context import ReleaseContext, ReleaseQuery
from cbfs.chain.secrets.releases import ReleaseRequest
from cbfs.chain.signed import Signed
from cbfs.crypto.memory import forbid_core_dumps
from cbfs.crypto.threshold import ibe, sharing
from cbfs.crypto.threshold.envelope import base_aad
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.wallet import Wallet
from cbfs.errors import UnavailableError
from cbfs.ids import Address
from cbfs.immutable import immutable
from cbfs.lru import LruCache
from cbfs.objects.placement import StoredObject
from cbfs.secrets import payloads
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.tasks import task_group
from cbfs.volume.client import Client
from cbss_agent.release.collector import PartialCollector
from cbss_agent.release.complaints import Complaints

_HEIGHT_SKEW = 2
"""A proxy may ask another of the ledger's servers, whose height is a little behind."""

_ATTEMPTS = 2
"""An attempt can fail because of a resharing, a restart or a slow first connection."""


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
        self._payloads = LruCache[StoredObject, bytes](2**20)
        self._complaints = Complaints(nursery, client.ledger, wallet)

    async def release_context(self, query: ReleaseQuery) -> ReleaseContext:
        return await self.chain.release_context(replace(query, with_proxies=True))

    async def release(self, release_context: ReleaseContext) -> Released:
        for _ in range(_ATTEMPTS - 1):
            try:
                return await self._attempt(release_context)
            except UnavailableError:
                release_context = await self.release_context(release_context.query)
        return await self._attempt(release_context)

    async def _payload(self, owner: Address, stored: StoredObject) -> bytes:
        """Fetches the encrypted value. It is cached, since it never changes and is useless without a release."""
        if (payload := self._payloads.get(stored)) is None:
            payload = await payloads.fetch(self._client, owner, stored)
            self._payloads.put(stored, payload, len(payload) + 1024)
        return payload

    async def _attempt(self, release_context: ReleaseContext) -> Released:
        (ciphertext, key), query = release_context.released(), release_context.query
        release_context.check_job(release_context.height)
        release_context.check_manifest()
        release_context.check_policy()
        version, reply_key = release_context.version_number, HpkeSecret.random()
        height, epoch = max(0, release_context.height - _HEIGHT_SKEW), key.committee.epoch
        nonce = reply_key.public_key
        request = ReleaseRequest(
            query.secret_id, version, query.actor, self.runner, key.scope, query.job_id, nonce, height, epoch
        )
        signed = Signed.by(self._wallet, tags.RELEASE_REQUEST, request)
        aad = base_aad(query.secret_id, version, ciphertext.wrap_epoch)
        collector = PartialCollector(self.pool, signed, reply_key, key.committee, aad)
        try:
            async with task_group() as nursery:
                nursery.start_soon(collector.run, release_context.proxies)
                payload = await self._payload(query.secret_id.account, ciphertext.payload)
        finally:
            self._complaints.consider(signed, collector)
        value = ibe.decrypt(ciphertext.wrapped_dek, payload, sharing.combine(collector.partials), aad)
        return Released(version, release_context.policy, value)
