"""Setting, listing, restricting and deleting an account's secrets."""

import builtins
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

import trio

from cbfs import tags
from cbfs.boundary import public
from cbfs.chain.jobs.actors import local_actor
from cbfs.chain.jobs.records import volume_key_id, volume_key_name
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.records import StorageCommitment
from cbfs.chain.secrets.client import SecretsLedger
from cbfs.chain.secrets.committees import AccountScope, ProxyId, ReleaseKey, Scope, SecretScope
from cbfs.chain.secrets.records import (
    Ciphertext,
    DeleteSecret,
    DeleteSecretVersion,
    FinalizeSecretVersion,
    OwnCommittee,
    Policy,
    Secret,
    SecretVersion,
    SetSecret,
    UpdateSecretPolicy,
)
from cbfs.chain.secrets.releases import Receipt, Release, ReleaseRequest
from cbfs.chain.volume_id import volume_id_of
from cbfs.codec import decode
from cbfs.crypto.keys import Sealer
from cbfs.crypto.threshold import ibe
from cbfs.crypto.threshold.envelope import SecretId, base_aad
from cbfs.crypto.volume_key import derive
from cbfs.errors import ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.home import child_calls, secret_access
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable
from cbfs.retry import retry
from cbfs.secrets import payloads
from cbfs.secrets.committees import Committees
from cbfs.secrets.placeholders import MAX_VALUE_SIZE, check_key_name, is_stand_in
from cbfs.tasks import task_group
from cbfs.volume.client import Client
from cbfs.volume.repository import Repository

_ATTEMPTS = 5
_UPLOADS_AT_ONCE = 8


@immutable
class AuditedRelease:
    key: str
    request: ReleaseRequest
    threshold: int
    receipts: tuple[Receipt, ...]


@immutable
class ImportedSecrets:
    """`imported` has each key's new version, and `skipped` the reason for each key that was left out."""

    imported: dict[str, int]
    unchanged: list[str]
    skipped: dict[str, str]
    rewritten: bool
    warnings: list[str]


def _as_bytes(key: str, value: bytes | str) -> bytes:
    if not isinstance(value, bytes | bytearray | str):
        raise InvalidError(f"the value for {key} must be text or bytes, not {type(value).__name__}")
    check_value(key, encoded := os.fsencode(value) if isinstance(value, str) else bytes(value))
    return encoded


def _check_policy(policy: Policy | None) -> None:
    if policy and (isinstance(policy.hosts, str) or not all(isinstance(each, bytes) for each in policy.actors or ())):
        raise InvalidError('write a policy such as Policy(hosts=("example.com",), actors=(Address.parse("0x…"),))')


def check_value(key: str, value: bytes) -> None:
    check_key_name(key)
    if not value:
        raise InvalidError(f"the value for {key} is empty; did the command that makes it fail?")
    if len(value) > MAX_VALUE_SIZE:
        raise InvalidError(f"the value for {key} is larger than 64 KiB")
    if is_stand_in(value):
        raise InvalidError(f"the value for {key} is a placeholder or a mask, not a secret")


class Secrets:
    """No method gives a value back. That takes a release, which leaves receipts."""

    def __init__(self, client: Client) -> None:
        self.chain = SecretsLedger(client.ledger)
        self.committees = Committees(client.ledger)
        self._client = client
        self._ledger = client.ledger
        self.boundary = client.boundary

    @asynccontextmanager
    async def _using_proxies(self, *, changes: bool = True) -> AsyncIterator[None]:
        """On a home's client, starts the embedded proxies first, and afterwards has the mounts show any change."""
        if home := self._client.home:
            await trio.to_thread.run_sync(secret_access.start_proxies, home, abandon_on_cancel=True)
        yield
        if home and changes:
            await trio.to_thread.run_sync(secret_access.refresh_secrets, home, abandon_on_cancel=True)

    @public
    async def local_actor(self, key: str) -> Address:
        """The actor that stands for the owner's mounts and commands in this key's policy."""
        secret_id = await self.secret_id(key)
        return local_actor(secret_id.account, secret_id)

    async def secret_id(self, key: str) -> SecretId:
        return SecretId.of(await self._ledger.credentials.account(), check_key_name(key))

    async def _labeller(self) -> Sealer:
        credentials = self._ledger.credentials
        own_key = await credentials.cache_key(volume_id_of(await credentials.account(), PAYLOAD_VOLUME))
        return Sealer(derive(own_key, tags.SECRET_LABEL))

    async def _named(self) -> dict[Digest, tuple[str, Secret]]:
        labeller, named = await self._labeller(), {}
        for secret in await self.chain.secrets():
            key_hash = secret.secret_id.key_hash
            try:
                named[key_hash] = (labeller.open(secret.label, key_hash).decode(), secret)
            except IntegrityError:
                named[key_hash] = (key_hash.hex(), secret)
        return named

    @public
    async def list(self) -> dict[str, Secret]:
        live = (pair for pair in (await self._named()).values() if pair[1].active_versions and "/" not in pair[0])
        return dict(sorted(live, key=lambda pair: pair[0]))

    @public
    async def get(self, key: str, *, even_deleted: bool = False) -> Secret:
        """Its policy and version numbers, never its value."""
        secret = await self.chain.secret((await self.secret_id(key)).key_hash)
        if secret is None or not (secret.active_versions or even_deleted):
            raise NotFoundError(f"there is no secret named {key}; `cbfs secrets list` shows yours")
        return secret

    @public
    async def versions(self, key: str) -> tuple[SecretVersion, ...]:
        return await self.chain.versions((await self.get(key, even_deleted=True)).secret_id.key_hash)

    async def _next_version(self, secret_id: SecretId) -> int:
        secret = await self.chain.secret(secret_id.key_hash)
        return secret.latest_version + 1 if secret else 1

    async def _encrypt(
        self, volume: Repository, key: ReleaseKey, secret_id: SecretId, version: int, value: bytes
    ) -> Ciphertext:
        epoch = key.committee.epoch
        wrapped, payload = ibe.encrypt(value, key.committee.master_key, base_aad(secret_id, version, epoch))
        return Ciphertext(epoch, wrapped, await payloads.store(volume, payload), volume.state.height)

    @public
    async def set(
        self, key: str, value: bytes | str, *, policy: Policy | None = None, committee: OwnCommittee | None = None
    ) -> int:
        """Returns the new version's number. With `committee`, the version gets a release key of its own."""
        if committee is None:
            return (await self.set_all({key: value}, policy=policy))[key]
        _check_policy(policy)
        encoded = _as_bytes(key, value)
        async with self._using_proxies():
            return await self._set_with_committee(key, encoded, policy, committee)

    async def _set_with_committee(self, key: str, value: bytes, policy: Policy | None, committee: OwnCommittee) -> int:
        secret_id, volume = await self.secret_id(key), await payloads.open_volume(self._client)
        version, label = (
            await self._next_version(secret_id),
            (await self._labeller()).seal(key.encode(), secret_id.key_hash),
        )
        await self._ledger.submit(SetSecret(secret_id.key_hash, version, label, policy, committee))
        release_key = await self.committees.made(SecretScope(*secret_id, version), 1)
        ciphertext = await self._encrypt(volume, release_key, secret_id, version, value)
        await self._ledger.submit(FinalizeSecretVersion(secret_id.key_hash, version, ciphertext))
        return version

    @public
    async def set_all(self, values: Mapping[str, bytes | str], *, policy: Policy | None = None) -> dict[str, int]:
        """Sets all of them or none."""
        _check_policy(policy)
        if not (encoded := {key: _as_bytes(key, value) for key, value in values.items()}):
            return {}
        # A resharing, or another `set`, may come between the wrapping and the transaction.
        async with self._using_proxies():
            return await retry(lambda: self._set_all(encoded, policy), ConflictError, _ATTEMPTS)

    @public
    async def import_file(
        self, path: str | os.PathLike[str], *, only: Sequence[str] = (), rewrite: bool = False
    ) -> ImportedSecrets:
        """Stores the values of a .env file. With `rewrite`, the file then holds `${KEY}` in place of each."""
        if isinstance(only, str):
            raise InvalidError('only is a list, such as ["API_KEY"]')
        if self._client.home is None:
            raise InvalidError("importing a file needs a home's key agent; use the client of cbfs.connect")
        arguments = os.path.abspath(path), [*only], rewrite
        return ImportedSecrets(**await child_calls.call("import_secrets", self._client.home, *arguments))

    async def keep_volume_key(self, volume: StorageCommitment) -> None:
        """Gives the committee a private volume's key, once, so that it can be released to the volume's jobs."""

        async def keep() -> None:
            if (kept := await self.chain.secret(volume_key_id(volume).key_hash)) and kept.active_versions:
                return
            key = await self._ledger.credentials.unwrap_volume_key(volume.volume_id, volume.key)
            await self._set_all({volume_key_name(volume): bytes(key)}, None)

        await retry(keep, ConflictError, _ATTEMPTS)

    async def _set_all(self, values: Mapping[str, bytes], policy: Policy | None) -> dict[str, int]:
        release_key, volume = await self.committees.account_key(), await payloads.open_volume(self._client)
        labeller, slots = await self._labeller(), trio.CapacityLimiter(_UPLOADS_AT_ONCE)
        instructions: dict[str, SetSecret] = {}

        async def prepare(key: str) -> None:
            async with slots:
                secret_id = SecretId.of(release_key.scope.account, key)
                version, label = await self._next_version(secret_id), labeller.seal(key.encode(), secret_id.key_hash)
                ciphertext = await self._encrypt(volume, release_key, secret_id, version, values[key])
                instructions[key] = SetSecret(secret_id.key_hash, version, label, policy, ciphertext)

        async with task_group() as nursery:
            for key in values:
                nursery.start_soon(prepare, key)
        await self._ledger.submit_all([instructions[key] for key in values])
        return {key: instructions[key].version for key in values}

    @public
    async def set_policy(self, key: str, policy: Policy) -> None:
        _check_policy(policy)
        secret = await self.get(key)
        async with self._using_proxies():
            await self.committees.collect_receipts()
            await self._ledger.submit(UpdateSecretPolicy(secret.secret_id.key_hash, policy))

    @public
    async def delete(self, key: str, version: int | None = None) -> None:
        """One version, or all. Once the newest is gone, the one before it is what is released."""
        key_hash = (await self.get(key, even_deleted=True)).secret_id.key_hash
        instruction = DeleteSecret(key_hash) if version is None else DeleteSecretVersion(key_hash, version)
        async with self._using_proxies():
            await self.committees.collect_receipts()
            try:
                await self._ledger.submit(instruction)
            except NotFoundError as error:
                raise NotFoundError(f"{key}: {error}") from None

    async def scope_of(self, key: str | None) -> Scope:
        """The scope of the release key that serves `key`, or else of the account's."""
        if key is None:
            return AccountScope(await self._ledger.credentials.account())
        latest = (await self.get(key)).active_versions[-1]
        return next(each.scope for each in await self.versions(key) if each.version == latest)

    @public
    async def reshare(self, key: str | None = None, members: Sequence[ProxyId] = ()) -> ReleaseKey:
        scope = await self.scope_of(key)
        async with self._using_proxies(changes=False):
            await self.committees.collect_receipts()
            return await self.committees.reshare(scope, members)

    @public
    async def audit(self, key: str | None = None) -> builtins.list[AuditedRelease]:
        """Oldest first."""
        wanted = key and (await self.get(key, even_deleted=True)).secret_id
        async with self._using_proxies(changes=False):
            await self.committees.collect_receipts()
        releases: builtins.list[Release] = []
        while page := await self.chain.releases(len(releases)):
            releases += page
        named, requests = await self._named(), (decode(ReleaseRequest, release.request.body) for release in releases)
        return [
            AuditedRelease(named[request.secret_id.key_hash][0], request, release.threshold, release.receipts)
            for request, release in zip(requests, releases, strict=True)
            if not wanted or request.secret_id == wanted
        ]
