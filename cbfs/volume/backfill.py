"""Backfilling the shards that a relay missed because it was down or slow."""

from contextlib import suppress

import trio

from cbfs.errors import CbfsError
from cbfs.relays.scrub import Scrub
from cbfs.retry import Backoff
from cbfs.volume.store import ObjectStore

_BACKOFF = Backoff(2.0, 60.0)


async def backfill_shards(store: ObjectStore) -> None:
    """Runs in a long-lived client. It repairs one object at a time, and backs off while a relay cannot take a shard."""
    delays = _BACKOFF.delays()
    while True:
        await store.wait_for_degraded_objects()
        await trio.sleep(next(delays))
        with suppress(CbfsError):
            await _backfill(store)
        if not store.degraded:
            delays = _BACKOFF.delays()


async def _backfill(store: ObjectStore) -> None:
    total = store.erasure.total
    for stored in list(store.degraded.values()):
        if stored.object_id in store.degraded:
            await store.pool.refresh()
            if sum([not relay.silent or await relay.answers() for relay in store.pool.for_new_shards()]) < total:
                return
            scrub = Scrub(store.pool, store.access, stored)
            await scrub.check()
            if len(scrub.healthy) < total:
                await scrub.repair()
            # Move it to the end of the queue, so that an object that cannot be repaired does not block the rest.
            store.degraded.pop(stored.object_id, None)
            if len(scrub.healthy) < total:
                store.degraded[stored.object_id] = stored
                return
