"""A connection to one cluster, from which volumes are created and opened."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from cbfs.auth.credentials import Credentials
from cbfs.auth.prefixes import Prefixes
from cbfs.auth.tokens import AccessMode, Grant
from cbfs.chain.charter import Charter
from cbfs.chain.client import LedgerClient
from cbfs.chain.https import Locator
from cbfs.chain.instructions import TopUpVolume
from cbfs.chain.records import StorageCommitment, Visibility, VolumeState
from cbfs.chain.requests import CreateVolume
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.volume_key import NO_KEY, VolumeKey
from cbfs.errors import CapacityError
from cbfs.history.history import History
from cbfs.ids import Address, VolumeId
from cbfs.objects.erasure import Erasure
from cbfs.relays.access import VolumeAccess
from cbfs.relays.pool import RelayPool
from cbfs.tasks import background_tasks
from cbfs.volume.attached import Attached
from cbfs.volume.reader import ObjectCache
from cbfs.volume.repository import Repository, manifest_hash_key
from cbfs.volume.sealed_changes import catch_up
from cbfs.volume.store import ObjectStore
from cbfs.volume.volume import Volume


class Client:
    def __init__(
        self, nursery: trio.Nursery, ledger: LedgerClient, credentials: Credentials | None, clock: Clock
    ) -> None:
        self.ledger = ledger
        self.pool = RelayPool(nursery, ledger, clock)
        self._nursery = nursery
        self._credentials = credentials
        self._clock = clock

    @classmethod
    @asynccontextmanager
    async def connect(
        cls, locate: Locator, credentials: Credentials | None = None, *, clock: Clock = wall_clock
    ) -> AsyncIterator["Client"]:
        """Without credentials, a client can read public volumes and nothing else."""
        async with LedgerClient.open(locate, credentials, clock) as ledger, background_tasks() as nursery:
            yield cls(nursery, ledger, credentials, clock)

    async def _own_id(self, name: str) -> VolumeId:
        return volume_id_of(await self.ledger.credentials.account(), name)

    async def create(
        self,
        name: str,
        *,
        public: bool = False,
        erasure: Erasure | str = "4+2",
        quota: int = 0,
        reserve: int = 0,
    ) -> Volume:
        """A quota of 0 is the most that the ledger allows."""
        volume_id, erasure = await self._own_id(name), Erasure.parse(str(erasure))
        if (count := len(await self.ledger.active_relays())) < erasure.total:
            raise CapacityError(
                f"erasure {erasure} needs {erasure.total} relays and the cluster has {count}; "
                f"add relays (`cbfs up --relays {erasure.total}` for the embedded cluster)"
            )
        key = NO_KEY if public else await self.ledger.credentials.new_volume_key(volume_id)
        visibility = Visibility.PUBLIC if public else Visibility.PRIVATE
        signature = await self.ledger.credentials.sign_charter(Charter(volume_id, visibility, erasure, key))
        await self.ledger.create_volume(CreateVolume(name, visibility, erasure, key, signature, quota, reserve))
        return await self.open(name)

    async def open(self, name: str, *, owner: Address | str | None = None, read_only: bool = False) -> Volume:
        """`owner` opens another account's public volume."""
        owner = Address.parse(owner) if isinstance(owner, str) else owner
        state = await (self.ledger.volume(volume_id_of(owner, name)) if owner else self.ledger.open_volume(name))
        repository = await self.repository(state, read_only=read_only or owner is not None)
        return Volume(repository, await catch_up(repository), read_only=read_only)

    async def history(self, name: str) -> History:
        return History(await self.repository(await self.ledger.open_volume(name)))

    async def repository(
        self,
        state: VolumeState,
        *,
        read_only: bool = False,
        mount_sync_interval: int | None = None,
        cache: ObjectCache | None = None,
    ) -> Repository:
        """Opens a volume below the level of paths. It asks the ledger nothing, so a saved state will do."""
        volume = state.volume
        private = volume.visibility is Visibility.PRIVATE
        key = await self.ledger.credentials.unwrap_volume_key(volume.volume_id, volume.key) if private else None
        grant = Grant(
            volume.volume_id,
            volume.volume_name,
            AccessMode.READ_ONLY if read_only else AccessMode.READ_WRITE,
            mount=mount_sync_interval is not None,
            sync_interval=mount_sync_interval or 0,
        )
        access = VolumeAccess(grant, None if read_only and not private else self._credentials, self._clock)
        return self._repository(state, access, key, cache)

    async def attached_repository(self, attached: Attached, *, cache: ObjectCache | None = None) -> Repository:
        """Opens a volume under a runner's token."""
        state = await self.ledger.volume(attached.token.terms.volume_id)
        return self._repository(
            state, VolumeAccess.of_runner(attached.token, self._clock), attached.key, cache, attached
        )

    def _repository(
        self,
        state: VolumeState,
        access: VolumeAccess,
        key: VolumeKey | None,
        cache: ObjectCache | None,
        attached: Attached | None = None,
    ) -> Repository:
        store = ObjectStore(self.pool, access, key, state.volume.erasure)
        repository = Repository(
            self._nursery,
            self.ledger,
            store,
            state,
            manifest_hash_key(key),
            cache,
            prefixes=Prefixes(key),
            attached=attached,
        )
        repository.accept(state)
        return repository

    async def volumes(self) -> list[StorageCommitment]:
        return sorted(await self.ledger.volumes(), key=lambda volume: volume.volume_name)

    async def delete(self, name: str) -> StorageCommitment:
        """The volume can be undeleted for 24 hours of the ledger's running time."""
        return await self.ledger.delete_volume((await self.ledger.open_volume(name)).volume.volume_id)

    async def undelete(self, name: str) -> StorageCommitment:
        return await self.ledger.undelete_volume((await self.ledger.open_volume(name)).volume.volume_id)

    async def top_up(self, name: str, amount: int) -> StorageCommitment:
        """Moves tokens from the account to the volume's reserve."""
        await self.ledger.submit(TopUpVolume((await self.ledger.open_volume(name)).volume.volume_id, amount))
        return (await self.ledger.open_volume(name)).volume
