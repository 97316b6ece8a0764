"""Sending packs in the background, a bounded number at a time."""

from collections.abc import Awaitable, Callable

import trio

from cbfs.errors import CbfsError
from cbfs.ids import ObjectId
from cbfs.objects.descriptor import ObjectName, object_capacity
from cbfs.objects.placement import StoredObject
from cbfs.relays.upload import SealedObject
from cbfs.volume.packer import Packer, PackKind
from cbfs.volume.reader import ObjectReader
from cbfs.volume.store import ObjectStore

METADATA_PACK_BYTES = 512 * 1024
"""Small, because a cold lookup fetches a whole pack for one node."""

BYTES_IN_FLIGHT = 32 * 2**20
"""Counted in plaintext. With the shards and the transport's copies, it takes about four times as much memory."""


class Uploader:
    """Uploads packs. `since_height` is a ledger height from before the first upload, by which a commit dates them."""

    def __init__(
        self,
        nursery: trio.Nursery,
        store: ObjectStore,
        reader: ObjectReader,
        height: Callable[[], Awaitable[int]],
        on_stored: Callable[[StoredObject], None],
        bytes_in_flight: int,
    ) -> None:
        self.since_height: int | None = None
        self._height = height
        self.stored: dict[ObjectId, StoredObject] = {}
        self._nursery = nursery
        self._store = store
        self._reader = reader
        self._on_stored = on_stored
        self._capacity = object_capacity(store.erasure)
        self._slot_count = max(1, bytes_in_flight // self._capacity)
        self._slots = trio.Semaphore(self._slot_count)
        self._wait_lock = trio.Lock()
        self._waiting: list[tuple[ObjectName, bytes | SealedObject]] = []
        self._error: Exception | None = None

    def packer(self, kind: PackKind) -> Packer:
        """A packer for use in a worker thread, which it blocks while too much is in flight."""

        def emit(name: ObjectName, plaintext: bytes) -> None:
            trio.from_thread.run(self._submit, name, plaintext)

        capacity = self._capacity if kind is PackKind.DATA else METADATA_PACK_BYTES
        return Packer(self._store.access.volume_id, kind, capacity, emit)

    async def _submit(self, name: ObjectName, plaintext: bytes) -> None:
        # Packs wait here until they are stored, so that a failure or a cancellation loses none.
        self._waiting.append((name, plaintext))
        await self._send_all()

    async def _send_all(self) -> None:
        if self._waiting and self.since_height is None:
            self.since_height = await self._height()
        while self._waiting and not self._error:
            await self._slots.acquire()
            if self._waiting:
                self._nursery.start_soon(self._send, *self._waiting.pop())
            else:
                self._slots.release()
        if self._error:
            await self._wait_for_uploads()

    async def _send(self, name: ObjectName, pack: bytes | SealedObject) -> None:
        try:
            if isinstance(pack, bytes):
                if is_metadata := name.object_path != PackKind.DATA:
                    self._reader.remember(name.object_id, pack)
                await self._reader.keep(name.object_id, pack, name.object_path, is_wanted=is_metadata)
                pack = await self._store.seal(name, pack)
            self.stored[name.object_id] = await self._store.store(pack)
            self._on_stored(self.stored[name.object_id])
        except Exception as error:
            self._error = error.detached() if isinstance(error, CbfsError) else error
            self._waiting.append((name, pack))
        finally:
            self._slots.release()

    async def _wait_for_uploads(self) -> None:
        """Waits for what is in flight, and reports a failure once."""
        held = 0
        try:
            # Two callers that each held some of the slots would wait for each other for ever.
            async with self._wait_lock:
                while held < self._slot_count:
                    await self._slots.acquire()
                    held += 1
        finally:
            for _ in range(held):
                self._slots.release()
        error, self._error = self._error, None
        if error:
            raise error

    async def drain(self) -> None:
        """Returns once every pack is stored. After a failure, calling it again sends what is left."""
        while True:
            await self._send_all()
            await self._wait_for_uploads()
            if not self._waiting:
                return
