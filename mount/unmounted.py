"""Work on a cache that no mount is serving: publishing what a dead mount left, and staging puts."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from cbfs.chain.quota import check_quota
from cbfs.errors import CapacityError, CbfsError, UnsentError
from cbfs.local.messages import Message
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.snapshot import Snapshot
from cbfs.tasks import background_tasks, every
from cbfs.text import printable
from cbfs.volume.client import Client
from cbfs.volume.importer import Importer
from cbfs.volume.progress import cancellable
from mount.cache.directory import CacheDirectory
from mount.cache.spool import CacheFull
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync.worker import SyncWorker

_REPORT_INTERVAL = 0.5


@asynccontextmanager
async def _opened(client: Client, settings: CacheSettings) -> AsyncIterator[tuple[Session, SyncWorker]]:
    with CacheDirectory(settings.directory).locked():
        worker = SyncWorker(client, settings)
        async with Session.open(settings, worker) as session:
            yield session, worker


async def publish_cache(
    client: Client,
    settings: CacheSettings,
    timeout: float | None,
    message: str = "",
    on_left: Callable[[int], None] | None = None,
) -> Message:
    """Commits a cache's unsent changes. `on_left` is called periodically with the bytes left to upload."""

    async def report() -> None:
        if on_left:
            on_left((await session.syncer.transfer())["upload_left_bytes"])

    async with AsyncExitStack() as stack:
        try:
            session, _ = await stack.enter_async_context(_opened(client, settings))
        except CbfsError as error:
            kept = f"The changes are kept in {printable(settings.directory)}."
            raise UnsentError(f"could not commit: {error}\n{kept}") from None
        nursery = await stack.enter_async_context(background_tasks())
        nursery.start_soon(session.syncer.run)
        nursery.start_soon(every, _REPORT_INTERVAL, report)
        return await session.commit(timeout, message)


async def stage(
    client: Client, settings: CacheSettings, action: Callable[[Importer], None], progress: Callable[[int], None]
) -> None:
    """Keeps an import in the cache, on disk, for `publish_cache` to send. A failed import keeps nothing."""
    async with _opened(client, settings) as (session, worker):
        state, repository = session.tree.state, (await worker.open()).repository
        if state.is_clean:
            state.replace(repository.snapshot(await repository.latest()), state.draft)
        else:
            state.layers()[0].base = Snapshot(repository.nodes, state.snapshot.revision)
        # Replay trusts a cache's first checkpoint, so that must not be the one that references the new data.
        await session.durability.sync_to_disk()
        trial = Draft(state.draft)

        def sink(offset: int, data: bytes) -> list[Extent]:
            if state.spool.needs_sync:
                trio.from_thread.run(session.durability.sync_to_disk)
            return state.spool.append_all(offset, data)

        try:
            importer = Importer(trial, sink, cancellable(progress), session.tree.numbering, time.time_ns())
            await trio.to_thread.run_sync(action, importer)
            check_quota(repository.volume, state.file_bytes, trial.added_bytes)
            state.draft.absorb(trial)
            await session.durability.sync_to_disk()
        except CacheFull:
            raise CapacityError(
                "there is no room to stage this; run `cbfs commit`, or put it without --no-commit"
            ) from None
        finally:
            with trio.CancelScope(shield=True):
                await session.durability.reclaim()
