"""The FUSE process: it mounts, serves until it is unmounted or told to stop, and commits on the way out."""

import logging
import os
import shutil
import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial

import pyfuse3
import trio

from cbfs import locks
from cbfs.errors import CbfsError, ConflictError, InvalidError, UnavailableError
from cbfs.local import streams
from cbfs.local.messages import Message
from cbfs.manifest import paths
from cbfs.manifest.conflicts import is_conflict_name
from cbfs.manifest.inode import ROOT
from cbfs.processes import freeze_heap, wait_for_exit
from cbfs.tasks import background_tasks
from cbfs.text import printable
from mount.cache.directory import CacheDirectory
from mount.cache.spool import CacheFull
from mount.kernel import mountpoint
from mount.kernel.attachment import attached
from mount.kernel.invalidation import Invalidator
from mount.kernel.listings import ListingHandlers
from mount.kernel.metadata import MetadataHandlers
from mount.kernel.moved_directories import MovedDirectories
from mount.kernel.secrets import SecretHandlers
from mount.secrets.source import SecretSource
from mount.secrets.warnings import survey, warnings
from mount.session import Session
from mount.settings import Holder, MountSettings
from mount.sync.link import ForkedWorker, WorkerProcess
from mount.sync.protocol import Verified

log = logging.getLogger(__name__)

_FIRST_SYNC_TIMEOUT = 15.0
_SURVEY_TIMEOUT = 2.0
_INVALIDATION_TIMEOUT = 30.0
_MAX_CONCURRENT_REQUESTS = 1024
_MAX_CONFLICTS_LISTED = 1000


class Operations(MetadataHandlers, ListingHandlers):
    pass


class OperationsWithSecrets(SecretHandlers, ListingHandlers):
    pass


async def run_mount(
    settings: MountSettings,
    worker_command: Sequence[str],
    on_ready: Callable[[], None],
    secrets: SecretSource | None = None,
    on_stopping: Callable[[], None] = lambda: None,
    first_worker: ForkedWorker | None = None,
) -> None:
    """Raises UnsentError if the mount ended, other than by the `unmount` call, with changes left unsent."""
    with CacheDirectory(settings.cache.directory).locked() as lock:
        # Held until this process ends, which is how commands know that it has.
        if locks.acquire(settings.lock_file, timeout=1) is None:
            raise ConflictError(f"the cache {printable(settings.cache.directory)} belongs to a running mount")
        async with background_tasks() as workers:
            worker = WorkerProcess(worker_command, lock, first_worker)
            workers.start_soon(worker.run)
            opening = Session.open(settings.cache, worker, secrets=secrets, globs=settings.resolve)
            async with opening as session, background_tasks() as nursery:
                await _Mount(settings, session, worker).run(nursery, on_ready, on_stopping)
        # Nothing mounts a job's cache again, and a holder that was killed cannot remove it.
        if settings.holder and not (settings.holder.commits and CacheDirectory(settings.cache.directory).has_unsent()):
            shutil.rmtree(settings.cache.directory, ignore_errors=True)


class _Mount:
    def __init__(self, settings: MountSettings, session: Session, worker: WorkerProcess) -> None:
        self._settings = settings
        self._session = session
        self._worker = worker
        self._invalidator = Invalidator(MovedDirectories(settings.path, session))
        self._serving = trio.CancelScope()
        self._detached = trio.Event()
        self._unmounting: trio.Event | None = None
        self._commits_on_exit = settings.holder is None or settings.holder.commits

    async def run(self, nursery: trio.Nursery, on_ready: Callable[[], None], on_stopping: Callable[[], None]) -> None:
        session = self._session
        session.syncer.at_commit, session.syncer.sends_early = self._settings.at_commit, self._commits_on_exit
        # Differences are needed by any cycle that may still be running when the kernel attaches.
        session.syncer.kernel_is_attached = not session.tree.state.is_clean
        nursery.start_soon(session.syncer.run)
        await self._catch_up()
        session.syncer.kernel_is_attached = True
        await session.pieces.retrying(self._find_root)
        if session.resolver:
            await session.resolver.grants.refresh()
            nursery.start_soon(session.resolver.grants.refresh_periodically)
            with trio.move_on_after(_SURVEY_TIMEOUT), suppress(CbfsError, CacheFull):
                await session.pieces.retrying(partial(survey, session.resolver))
        operations = {
            "secrets": self._refresh_secrets,
            "superseded": self._superseded,
            "status": self._status,
            "transfer": lambda _: session.syncer.transfer(),
            "commit": self._commit,
            "pull": self._pull,
            "verified": self._verified,
            "quota": self._quota,
            **({"abandon": self._abandon} if self._settings.holder else {}),
            "unmount": self._unmount,
        }
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:

            async def stop_on_signal() -> None:
                await anext(signals)
                self._serving.cancel()

            nursery.start_soon(stop_on_signal)
            if self._settings.holder:
                nursery.start_soon(self._end_with, self._settings.holder)
            await nursery.start(streams.serve, self._settings.control_socket, operations)
            await self._serve_kernel(on_ready)
            on_stopping()
            if self._unmounting is not None:
                await self._unmounting.wait()
            elif not session.tree.state.is_clean and self._commits_on_exit:
                session.syncer.holds_back = False
                await session.commit(None)

    async def _end_with(self, holder: Holder) -> None:
        await wait_for_exit(holder.pid)
        self._serving.cancel()

    async def _abandon(self, _: Message) -> Message:
        """Ends without sending anything more."""
        self._commits_on_exit = False
        self._serving.cancel()
        if self._unmounting:
            self._unmounting.set()
        return {}

    async def _catch_up(self) -> None:
        """A cache that has a tree is mounted even if the cluster is unreachable. An empty one has nothing to show."""
        state, syncer = self._session.tree.state, self._session.syncer
        has_tree = not state.is_clean or (state.snapshot.revision.commit_number > 0 and syncer.at_commit is None)
        with trio.move_on_after(float("inf") if state.is_clean else _FIRST_SYNC_TIMEOUT):
            error = await syncer.sync()
            if error and not has_tree:
                raise error

    def _find_root(self) -> None:
        tree, names = self._session.tree, paths.split_path(self._settings.prefix)
        if self._session.welcome.write_only:
            paths.make_directories(tree.state.draft, names, tree.numbering, tree.now_ns())
        root = paths.resolve(tree.state.draft, names)
        if not root.is_directory:
            raise InvalidError(f"the prefix {paths.show(names)} is not a directory")
        tree.identities.redirect({ROOT: root.number})

    def _attached(self) -> AbstractContextManager[None]:
        settings = self._settings
        options = {"default_permissions", "noatime", "subtype=cbfs", f"fsname=cbfs:{settings.cache.volume}"}
        options |= {"ro"} if settings.cache.read_only else set()
        options |= {"allow_other"} if settings.allow_other else set()
        resolver = self._session.resolver
        handlers = OperationsWithSecrets(self._session, resolver) if resolver else Operations(self._session)
        return attached(handlers, settings.path, options)

    async def _serve_kernel(self, on_ready: Callable[[], None]) -> None:
        freeze_heap((20_000, 20, 100))
        try:
            with self._attached():
                async with background_tasks() as nursery:
                    self._session.tree.on_stale = self._invalidator.add

                    async def serve() -> None:
                        await pyfuse3.main(1, _MAX_CONCURRENT_REQUESTS)
                        self._serving.cancel()

                    nursery.start_soon(serve)
                    on_ready()
                    # A cache invalidation in progress may be waiting for a FUSE request, so those must end first.
                    with self._serving:
                        await self._invalidator.run()
        finally:
            self._session.tree.on_stale = lambda _: None
            self._session.syncer.kernel_is_attached = False
            self._detached.set()

    async def _status(self, _: Message) -> Message:
        session, state = self._session, self._session.tree.state
        conflicts: list[str] = []
        about_secrets: list[str] = []
        problem = str(session.syncer.problem) if session.syncer.problem else None
        with trio.move_on_after(1), suppress(CbfsError):
            conflicts = await session.pieces.retrying(self._conflicts)
            if not await session.pieces.retrying(lambda: state.draft.inode(session.tree.identities.number(ROOT))):
                problem = "the directory given as --prefix was removed; mount again"
            if session.resolver:
                about_secrets = await session.pieces.retrying(partial(warnings, session.resolver))
        transfer: Message = {}
        with trio.move_on_after(1):
            transfer = await session.syncer.transfer()
        return (
            session.head()
            | transfer
            | {
                "pids": [os.getpid(), *([self._worker.pid] if self._worker.pid else [])],
                "pending_bytes": state.unsent_bytes(),
                "pending_changes": state.change_count,
                "conflicts": conflicts,
                "problem": problem,
                "offline": isinstance(session.syncer.problem, UnavailableError),
                "damage": state.damage,
                "about_jobs": session.syncer.about_jobs,
                "secrets": list(session.resolver.grants.source.keys) if session.resolver else [],
                "secret_warnings": about_secrets,
                "prefix": self._settings.prefix,
                "thin_objects": session.syncer.thin_objects,
                "damaged_shards": session.syncer.damaged_shards,
            }
        )

    def _conflicts(self) -> list[str]:
        state = self._session.tree.state
        changed = (after for layer in state.layers() for _, after in layer.changes.values() if after)
        links = {
            *state.snapshot.conflicts(),
            *(link for inode in changed for link in inode.links if is_conflict_name(link.name)),
        }
        present = (link for link in sorted(links)[:_MAX_CONFLICTS_LISTED] if state.draft.lookup(*link))
        return sorted(os.fsdecode(paths.path_of(state.draft, link)) for link in present)

    async def _commit(self, arguments: Message) -> Message:
        return await self._session.commit(arguments["timeout"], arguments.get("message", ""))

    async def _pull(self, arguments: Message) -> Message:
        await self._session.syncer.commit(arguments["timeout"])
        with trio.move_on_after(_INVALIDATION_TIMEOUT):
            await self._invalidator.drain()
        return self._session.head()

    async def _refresh_secrets(self, _: Message) -> Message:
        if self._session.resolver:
            await self._session.resolver.grants.refresh()
        return {}

    async def _superseded(self, arguments: Message) -> Message:
        """Given a hash for each key, returns the keys for which it is the hash of an earlier value."""
        resolver, hashes = self._session.resolver, arguments["hashes"]
        stale = (key for key in hashes if resolver and resolver.grants.is_superseded(key, bytes.fromhex(hashes[key])))
        return {"keys": list(stale)}

    async def _quota(self, _: Message) -> Message:
        return {"was_met": self._session.tree.has_met_limit}

    async def _verified(self, _: Message) -> Message:
        self._session.syncer.damaged_shards = self._session.syncer.thin_objects = 0
        await self._session.link.tell(Verified())
        return {}

    async def _unmount(self, arguments: Message) -> Message:
        """Detaches before it commits, so that no write can come in between the two."""
        finished = self._unmounting = trio.Event()
        try:
            try:
                await trio.to_thread.run_sync(
                    partial(mountpoint.detach, self._settings.path, lazily=arguments["force"])
                )
            except CbfsError:
                self._unmounting = None
                await self._commit(arguments)
                raise
            self._serving.cancel()
            await self._detached.wait()
            self._session.syncer.holds_back = False
            return self._session.outcome() if self._session.tree.state.is_clean else await self._commit(arguments)
        finally:
            finished.set()
