"""A connection to one cluster, from which volumes are created and opened."""

import errno
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import trio

from cbfs.auth.credentials import Credentials
from cbfs.auth.prefixes import Prefixes
from cbfs.auth.tokens import AccessMode, Grant
from cbfs.boundary import Boundary, public
from cbfs.builtin_errors import conflict_means
from cbfs.chain.charter import Charter
from cbfs.chain.client import LedgerClient
from cbfs.chain.forks import ForkRecord, fork_named
from cbfs.chain.https import Locator
from cbfs.chain.instructions import Instruction, TopUpVolume
from cbfs.chain.names import head_name, split_head_name
from cbfs.chain.records import StorageCommitment, Visibility, VolumeState
from cbfs.chain.requests import CreateVolume
from cbfs.chain.volume_id import volume_id_of
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.volume_key import NO_KEY, VolumeKey
from cbfs.errors import CapacityError, NotFoundError
from cbfs.history.history import History
from cbfs.ids import Address, Digest, VolumeId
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

if TYPE_CHECKING:
    from cbfs.forks.forks import Forks
    from cbfs.home.layout import Home
    from cbfs.secrets.client import Secrets


class Client:
    """An account's volumes, with their history, and its secrets."""

    def __init__(
        self, nursery: trio.Nursery, ledger: LedgerClient, credentials: Credentials | None, clock: Clock
    ) -> None:
        self.ledger = ledger
        self.boundary: Boundary | None = None
        self.home: Home | None = None
        """Set by `cbfs.connect`, whose client also starts this home's proxies and tells its mounts of new secrets."""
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
        async with with_boundary(open_client(locate, credentials, clock, cls)) as client:
            yield client

    @cached_property
    def secrets(self) -> "Secrets":
        from cbfs.secrets.client import Secrets

        return Secrets(self)

    async def _own_id(self, name: str) -> VolumeId:
        return volume_id_of(await self.ledger.credentials.account(), name)

    @public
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
        with conflict_means(errno.EEXIST):
            await self.ledger.create_volume(CreateVolume(name, visibility, erasure, key, signature, quota, reserve))
        return await self.open(name)

    @public
    async def open(
        self, name: str, *, owner: Address | str | None = None, read_only: bool = False, fork: str | None = None
    ) -> Volume:
        """`owner` opens another account's public volume. A fork can also be named as `VOLUME@FORK`."""
        owner = Address.parse(owner) if isinstance(owner, str) else owner
        state, record = await self.head(head_name(name, fork), owner)
        repository = await self.repository(state, record, read_only=read_only or owner is not None)
        return Volume(repository, await catch_up(repository), read_only=read_only, boundary=self.boundary)

    @public
    async def history(self, name: str, *, fork: str | None = None) -> History:
        return History(await self.repository(*await self.head(head_name(name, fork))), self.boundary, self._clock)

    @public
    async def forks(self, name: str) -> "Forks":
        from cbfs.forks.forks import Forks
        from cbfs.forks.local_mounts import through_child

        repository = await self.repository(await self.ledger.open_volume(name))
        return Forks(repository, self.boundary, through_child(self.home) if self.home else None)

    async def head(self, name: str, owner: Address | None = None) -> tuple[VolumeState, ForkRecord | None]:
        """Looks up `VOLUME` or `VOLUME@FORK`."""
        volume, fork = split_head_name(name)
        state = await (self.ledger.volume(volume_id_of(owner, volume)) if owner else self.ledger.open_volume(volume))
        if not fork:
            return state, None
        record = fork_named(await self.ledger.forks(state.volume.volume_id), volume, fork).record
        return await self.ledger.volume(record.fork_id), record

    async def head_by_id(self, head_id: VolumeId) -> tuple[VolumeState, ForkRecord | None]:
        state = await self.ledger.volume(head_id)
        if state.volume.volume_id == head_id:
            return state, None
        for listed in await self.ledger.forks(state.volume.volume_id):
            if listed.record.fork_id == head_id:
                return state, listed.record
        raise NotFoundError(f"that fork of {state.volume.volume_name} was deleted")

    async def repository(
        self,
        state: VolumeState,
        fork: ForkRecord | None = None,
        *,
        read_only: bool = False,
        mount_sync_interval: int | None = None,
        cache: ObjectCache | None = None,
    ) -> Repository:
        """Opens a volume's commits and objects. It does not contact the ledger, so `state` may be a saved one."""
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
        return self._repository(state, fork, access, key, cache)

    async def attached_repository(self, attached: Attached, *, cache: ObjectCache | None = None) -> Repository:
        """Opens a volume under a runner's token."""
        state, fork = await self.head_by_id(attached.head_id)
        return self._repository(
            state, fork, VolumeAccess.of_runner(attached.token, self._clock), attached.key, cache, attached
        )

    def _repository(
        self,
        state: VolumeState,
        fork: ForkRecord | None,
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
            fork=fork,
        )
        repository.accept(state)
        return repository

    @public
    async def volumes(self) -> list[StorageCommitment]:
        return sorted(await self.ledger.volumes(), key=lambda volume: volume.volume_name)

    @public
    async def delete(self, name: str) -> StorageCommitment:
        """The volume can be undeleted for 24 hours of the ledger's running time."""
        return await self.ledger.delete_volume((await self.ledger.open_volume(name)).volume.volume_id)

    @public
    async def undelete(self, name: str) -> StorageCommitment:
        return await self.ledger.undelete_volume((await self.ledger.open_volume(name)).volume.volume_id)

    @public
    async def top_up(self, name: str, amount: int) -> StorageCommitment:
        """Moves tokens from the account to the volume's reserve."""
        await self.ledger.submit(TopUpVolume((await self.ledger.open_volume(name)).volume.volume_id, amount))
        return (await self.ledger.open_volume(name)).volume

    @public
    async def submit(self, instruction: Instruction) -> Digest:
        """Signs a ledger instruction, and returns its transaction's digest once it is applied."""
        return await self.ledger.submit(instruction)


@asynccontextmanager
async def open_client(
    locate: Locator, credentials: Credentials | None, clock: Clock = wall_clock, kind: type[Client] = Client
) -> AsyncIterator[Client]:
    """For the daemons and commands, whose `except OSError` must not catch the client's errors."""
    async with LedgerClient.open(locate, credentials, clock) as ledger, background_tasks() as nursery:
        yield kind(nursery, ledger, credentials, clock)


@asynccontextmanager
async def with_boundary(connection: AbstractAsyncContextManager[Client]) -> AsyncIterator[Client]:
    """Makes a client fit for a user's program, unless it is already."""
    async with connection as client:
        if client.boundary:
            yield client
        else:
            async with Boundary.open() as client.boundary:
                yield client
