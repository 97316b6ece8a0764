"""One volume's objects on the relays: plaintext in, plaintext out."""

from dataclasses import dataclass

import trio

from cbfs.crypto.volume_key import VolumeKey
from cbfs.objects.descriptor import ObjectName, open_object, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.relays.access import VolumeAccess
from cbfs.relays.download import ShardFetch
from cbfs.relays.pool import RelayPool
from cbfs.relays.upload import store_object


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
        self._key = key
        # Its own threads: those of the default pool may all be walking trees and waiting for these.
        self._threads = trio.CapacityLimiter(2)

    async def store(self, name: ObjectName, plaintext: bytes) -> StoredObject:
        descriptor, shards = await trio.to_thread.run_sync(
            seal_object, name, plaintext, self._key, self.erasure, limiter=self._threads
        )
        stored = await store_object(self.pool, self.access, descriptor, shards)
        self.traffic.stored_bytes += len(plaintext)
        return stored

    async def fetch(self, stored: StoredObject) -> bytes:
        fetch = ShardFetch(self.pool, self.access, stored)
        try:
            shards = await fetch.run()
        finally:
            self.traffic.damaged_shards += fetch.damaged
        plaintext = await trio.to_thread.run_sync(
            open_object, self.access.volume_id, stored.descriptor, shards, self._key, limiter=self._threads
        )
        self.traffic.fetched_bytes += len(plaintext)
        return plaintext
