"""Giving objects the shards that a relay missed because it was away or slow."""

from contextlib import suppress

import trio

from cbfs.errors import CbfsError
from cbfs.relays.scrub import Scrub
from cbfs.retry import Backoff
from cbfs.volume.store import ObjectStore

_BACKOFF = Backoff(2.0, 60.0)


async def keep_topping_up(store: ObjectStore) -> None:
    """For a client that stays. It takes one object at a time, and backs off while a relay cannot take its part."""
    delays = _BACKOFF.delays()
    while True:
        await store.wait_for_thin_objects()
        await trio.sleep(next(delays))
        with suppress(CbfsError):
            await _top_up(store)
        if not store.thin:
            delays = _BACKOFF.delays()


async def _top_up(store: ObjectStore) -> None:
    total = store.erasure.total
    for stored in list(store.thin.values()):
        if stored.object_id in store.thin:
            await store.pool.refresh()
            if sum([not relay.silent or await relay.answers() for relay in store.pool.for_new_shards()]) < total:
                return
            scrub = Scrub(store.pool, store.access, stored)
            await scrub.check()
            if len(scrub.sound) < total:
                await scrub.repair()
            # It goes to the back, so that one that cannot be mended does not hold up the rest.
            store.thin.pop(stored.object_id, None)
            if len(scrub.sound) < total:
                store.thin[stored.object_id] = stored
                return
