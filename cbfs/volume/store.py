"""One volume's objects on the relays: plaintext in, plaintext out."""

from dataclasses import dataclass

import trio

from cbfs.crypto.volume_key import VolumeKey
from cbfs.errors import UnavailableError
from cbfs.ids import ObjectId
from cbfs.objects.descriptor import ObjectDescriptor, ObjectName, open_object, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.download import ShardFetch
from cbfs.relays.pool import RelayPool
from cbfs.relays.upload import SealedObject, Upload

_KEPT_SHARD_BYTES = 16 * 2**20
"""The limit on shards kept from failed fetches, so that a retry asks only for the missing ones."""


@dataclass(slots=True)
class Traffic:
    """Plaintext bytes moved, and shards that were found missing or wrong on the way."""

    stored_bytes: int = 0
    fetched_bytes: int = 0
    damaged_shards: int = 0


class ObjectStore:
    def __init__(self, pool: RelayPool, access: VolumeAccess, key: VolumeKey | None, erasure: Erasure) -> None:
        self.pool = pool
        self.access = access
        self.erasure = erasure
        self.traffic = Traffic()
        self.degraded: dict[ObjectId, StoredObject] = {}
        """Objects that have fewer than K+M shards so far, because a relay was down or slow when they were stored."""
        self._became_degraded = trio.Event()
        self._unfinished: dict[ObjectDescriptor, dict[int, bytes]] = {}
        self._key = key
        # A separate thread limit: every thread of the default pool may be walking a tree and waiting for these.
        self._threads = trio.CapacityLimiter(2)

    @property
    def data_share(self) -> float:
        """The fraction of an upload's bytes that is not parity."""
        return self.erasure.k / self.erasure.total

    async def seal(self, name: ObjectName, plaintext: bytes) -> SealedObject:
        arguments = name, plaintext, self._key, self.erasure
        return SealedObject(*await trio.to_thread.run_sync(seal_object, *arguments, limiter=self._threads))

    async def store(self, sealed: SealedObject) -> StoredObject:
        upload = Upload(self.pool, self.access, sealed)
        async with self.pool.uploads.admit(sealed.bytes_to_send):
            stored = await upload.run()
        self.traffic.stored_bytes += sealed.descriptor.size_bytes
        if not upload.is_complete:
            self.degraded[stored.object_id] = stored
            upload.on_complete = lambda: self.degraded.pop(stored.object_id, None)
            self._became_degraded.set()
        return stored

    async def wait_for_degraded_objects(self) -> None:
        while not self.degraded:
            self._became_degraded = trio.Event()
            await self._became_degraded.wait()

    async def fetch(self, stored: StoredObject) -> bytes:
        shards = self._unfinished.pop(stored.descriptor, {})
        fetch = ShardFetch(self.pool, self.access, stored, shards)
        try:
            await fetch.run()
        except UnavailableError:
            self._keep_unfinished(stored.descriptor, shards)
            raise
        finally:
            self.traffic.damaged_shards += fetch.damaged
        arguments = self.access.volume_id, stored.descriptor, shards, self._key
        plaintext = await trio.to_thread.run_sync(open_object, *arguments, limiter=self._threads)
        self.traffic.fetched_bytes += len(plaintext)
        return plaintext

    def _keep_unfinished(self, descriptor: ObjectDescriptor, shards: dict[int, bytes]) -> None:
        if shards:
            self._unfinished[descriptor] = shards
        while sum(len(shard) for kept in self._unfinished.values() for shard in kept.values()) > _KEPT_SHARD_BYTES:
            del self._unfinished[next(iter(self._unfinished))]
