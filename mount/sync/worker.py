"""The sync worker: everything that a mount does on the network."""

import logging
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from pathlib import Path

import trio

from cbfs.auth.runner_tokens import RunnerToken
from cbfs.auth.tokens import AccessMode
from cbfs.chain.quota import is_crowded
from cbfs.chain.records import Visibility
from cbfs.cpu_affinity import leaving_one_core_free
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CapacityError, CbfsError, UnavailableError
from cbfs.immutable import immutable
from cbfs.manifest.collected_base import lost_paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.numbers import Renumbering
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.relays.upload import probe_relays
from cbfs.tasks import background_tasks
from cbfs.volume.attached import Attached
from cbfs.volume.backfill import backfill_shards
from cbfs.volume.client import Client
from cbfs.volume.compaction import compact
from cbfs.volume.packer import PackKind
from cbfs.volume.publish import Publication, Publisher, diverged
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up, leave
from mount.cache.directory import CacheDirectory
from mount.cache.journal import journal_path
from mount.cache.objects import BoundedObjects, OtherCaches
from mount.cache.replay import read_batch
from mount.cache.saved_head import SavedHead
from mount.cache.spool import SpoolReader
from mount.fs.rebasing import Difference, Update, view_differences
from mount.settings import CacheSettings
from mount.sync import protocol, upload_slots
from mount.sync.activity import Activity
from mount.sync.packing import Packing
from mount.sync.protocol import Answer, Data, Done, Failure, Outcome, Pipe, Question, Reply, Request, Welcome

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.25

Attach = Callable[[], Awaitable[Attached]]


@immutable
class _Opened:
    repository: Repository
    objects: BoundedObjects
    cache_key: SecretKey


class SyncWorker:
    def __init__(
        self,
        client: Client,
        settings: CacheSettings,
        *,
        in_background: bool = False,
        attach: Attach | None = None,
        other_caches: OtherCaches = tuple,
        slots_directory: Path | None = None,
    ) -> None:
        """With `attach`, it works under a runner's token."""
        self._attach = attach
        self._slots_directory = slots_directory
        self._other_caches = other_caches
        self._is_remade = False
        self._data_sent = 0
        self._limit_processors = leaving_one_core_free if in_background else nullcontext
        self._client = client
        self._settings = settings
        self._directory = CacheDirectory(settings.directory)
        self._opened: _Opened | None = None
        self._is_open = trio.Event()
        self._opening = trio.Lock()
        self._publishing = trio.Lock()
        self._packing: Packing | None = None
        self._sent_before_packing = 0

    async def ask(self, request: Request) -> Reply:
        try:
            return await self._answer(await self.open(), request)
        except CbfsError as error:
            return Failure(error.code, str(error))
        except Exception as error:
            log.exception("the sync worker failed at %s", type(request).__name__)
            return Failure(CbfsError.code, f"the sync worker failed with {type(error).__name__}; its log has more")

    async def tell(self, request: Request) -> None:
        await self.ask(request)

    def forget_cached(self) -> None:
        if self._opened:
            self._opened.repository.reader.forget_cached()

    async def backfill_shards(self) -> None:
        await self._is_open.wait()
        # A runner may not move shards, so it leaves this to the relays.
        if not self._attach:
            await backfill_shards((await self.open()).repository.store)

    async def open(self) -> _Opened:
        async with self._opening:
            if self._opened is None:
                settings, attached = self._settings, await self._attach() if self._attach else None
                state, fork, self._is_remade = await self._head(attached)
                cache_key = await self._client.ledger.credentials.cache_key(state.volume.volume_id)
                objects = BoundedObjects(self._directory.objects, cache_key, settings.size, self._other_caches)
                if attached:
                    repository = await self._client.attached_repository(attached, cache=objects)
                else:
                    repository = await self._client.repository(
                        state,
                        fork,
                        read_only=settings.read_only,
                        mount_sync_interval=round(settings.sync_interval),
                        cache=objects,
                    )
                repository.bytes_in_flight = upload_slots.BYTES_IN_FLIGHT
                self._opened = _Opened(repository, objects, cache_key)
                self._is_open.set()
            return self._opened

    async def _head(self, attached: Attached | None) -> SavedHead:
        """From the ledger, or from the copy saved in this cache while the ledger is unreachable."""
        client, name = self._client, self._settings.volume
        try:
            head = SavedHead(*await (client.head_by_id(attached.head_id) if attached else client.head(name)))
        except UnavailableError:
            if (saved := SavedHead.load(self._directory)) and saved.name == name:
                return saved
            raise
        return head.save(self._directory)

    async def _answer(self, opened: _Opened, request: Request) -> Reply:
        repository = opened.repository
        volume = repository.volume
        match request:
            case protocol.Read(piece):
                return Data(await repository.reader.read(piece))
            case protocol.Hello():
                private, empty = volume.visibility is Visibility.PRIVATE, Revision.empty(volume.created_at_ms)
                return Welcome(
                    empty,
                    repository.hash_key,
                    opened.cache_key,
                    private,
                    str(volume.erasure),
                    volume.quota_bytes,
                    _write_only_token(repository) is not None,
                )
            case protocol.Pull():
                return await self._pull(repository, request)
            case protocol.Publish():
                async with self._publishing:
                    with self._limit_processors(), upload_slots.bytes_in_flight(self._slots_directory) as bound:
                        repository.bytes_in_flight = bound
                        return await self._publish(opened, request)
            case protocol.Locate(object_id):
                holders = (await repository.describe(object_id)).holders
                await self._client.pool.refresh()
                relays = ((index, self._client.pool.get(node)) for index, node in holders)
                return Data(
                    ",".join(f"{index}@{relay.profile.endpoint.address}" for index, relay in relays if relay).encode()
                )
            case protocol.Probe():
                await (repository.ledger.info() if _write_only_token(repository) else repository.latest())
                await probe_relays(self._client.pool, volume.erasure)
            case protocol.Measure():
                link, share = self._client.pool.progress, repository.store.data_share
                sent = link.sent.total - self._sent_before_packing if self._packing else 0
                return protocol.Transfer(int(sent * share), int(link.sent.rate() * share), int(link.received.rate()))
            case protocol.Verified():
                repository.store.degraded.clear()
            case protocol.Prefetch(object_ids):
                repository.reader.prefetch(object_ids)
            case protocol.Trim(budget, disk_full):
                await trio.to_thread.run_sync(opened.objects.set_budget, budget)
                if disk_full:
                    await trio.to_thread.run_sync(opened.objects.make_disk_room)
        return Done()

    async def _pull(self, repository: Repository, request: protocol.Pull) -> Outcome:
        if _write_only_token(repository):
            return self._outcome(repository, None)
        commit = await (catch_up(repository) if request.target is None else repository.commit(request.target))
        if request.target is None and not await repository.holds(request.base):
            raise diverged(request.base)
        if commit.head.revision == request.base:
            return self._outcome(repository, None)
        found: tuple[Difference, ...] = ()
        if request.with_differences:
            old = Snapshot(repository.nodes.ignoring_missing(), request.base)
            found = await trio.to_thread.run_sync(view_differences, old, Draft(old), repository.snapshot(commit))
        repository.prefer_catalog(commit)
        return self._outcome(repository, Update(commit.head.revision, True, (), found))

    async def _publish(self, opened: _Opened, request: protocol.Publish) -> Outcome | Failure:
        repository = opened.repository
        path = journal_path(self._directory.journal, request.generation)
        revision, draft = await trio.to_thread.run_sync(read_batch, path, opened.cache_key, request.commit_id)
        base = draft.base = Snapshot(repository.nodes, revision)
        publisher = Publisher(repository, draft, revision, request.commit_id, repository.read_extent)
        publisher.in_doubt, publisher.may_lack_base = request.in_doubt, self._is_remade
        try:
            packing = self._current_packing(opened)
            publisher.lost = packing.damaged
            await trio.to_thread.run_sync(packing.pack, draft)
            if token := _write_only_token(repository):
                publisher.in_doubt = True
                publication = await leave(repository, token.terms.token_id, draft, packing.uploader, request.commit_id)
            else:
                if repository.waiting_changes:
                    await catch_up(repository)
                publication = await publisher.publish(packing.uploader, request.message)
        except CbfsError as error:
            if not isinstance(error, UnavailableError | CapacityError):
                self._packing = None
            return Failure(error.code, str(error), not_committed=not publisher.in_doubt)
        self._packing, self._is_remade = None, False
        sent = (stored.descriptor for stored in packing.uploader.stored.values())
        self._data_sent += sum(each.size_bytes for each in sent if each.object_path == PackKind.DATA)
        update, lost = await trio.to_thread.run_sync(
            _describe,
            base,
            draft,
            repository.snapshot(publication.commit),
            publication,
            packing,
            request.with_differences,
        )
        if is_crowded(repository.state) and not repository.attached:
            # Otherwise dead bytes would get writes refused while the files are still under the quota.
            with suppress(CbfsError):
                await compact(repository)
        return self._outcome(repository, update, lost)

    def _outcome(self, repository: Repository, update: Update | None, lost: tuple[str, ...] = ()) -> Outcome:
        state, traffic, attached = repository.state, repository.store.traffic, repository.attached
        room = max(0, state.max_size_bytes - state.volume.raw_size_bytes)
        token_room = max(0, attached.token.terms.max_bytes - self._data_sent) if attached else None
        # An attached mount shows one directory, and must not tell of names outside it.
        about_jobs = () if attached else repository.about_jobs()
        degraded = 0 if attached else len(repository.store.degraded)
        outcome = Outcome(update, room, traffic.damaged_shards, degraded, lost, token_room, about_jobs)
        traffic.damaged_shards = 0
        return outcome

    def _current_packing(self, opened: _Opened) -> Packing:
        if self._packing is None:
            self._sent_before_packing = self._client.pool.progress.sent.total
            self._packing = Packing(SpoolReader(self._directory.spool, opened.cache_key), opened.repository.uploader())
        return self._packing


def _write_only_token(repository: Repository) -> RunnerToken | None:
    token = repository.attached.token if repository.attached else None
    return token if token and token.terms.access_mode is AccessMode.WRITE_ONLY else None


def _describe(
    base: Snapshot,
    draft: Draft,
    new: Snapshot,
    publication: Publication,
    packing: Packing,
    with_differences: bool,
) -> tuple[Update, tuple[str, ...]]:
    renumbered = tuple(Renumbering(*pair) for pair in publication.renumbered.items())
    found: tuple[Difference, ...] = ()
    if publication.merged and with_differences:
        found = view_differences(Snapshot(base.nodes.ignoring_missing(), base.revision), draft, new)
    lost = lost_paths(new, {publication.renumbered.get(number, number) for number in packing.damaged})
    return Update(new.revision, publication.merged, renumbered, found), lost


async def serve(
    connection: socket.socket,
    connect: AbstractAsyncContextManager[Client],
    settings: CacheSettings,
    attach: Attach | None = None,
    other_caches: OtherCaches = tuple,
    slots_directory: Path | None = None,
    release_memory: Callable[[], None] = lambda: None,
) -> None:
    """Answers the FUSE process until it goes away. `release_memory` is called after each spell of work."""
    pipe = Pipe(trio.SocketStream(trio.socket.from_stdlib_socket(connection)))

    async def answer(question: Question) -> None:
        with activity.busy():
            reply = await worker.ask(question.request)
        with suppress(trio.BrokenResourceError):
            await pipe.send(Answer(question.serial, reply))

    async def shrink_when_idle() -> None:
        while True:
            await activity.wait_for_pause(_IDLE_SECONDS)
            worker.forget_cached()
            release_memory()

    activity = Activity()
    async with connect as client, background_tasks() as nursery:
        worker = SyncWorker(
            client,
            settings,
            in_background=True,
            attach=attach,
            other_caches=other_caches,
            slots_directory=slots_directory,
        )
        nursery.start_soon(worker.backfill_shards)
        nursery.start_soon(shrink_when_idle)
        try:
            while True:
                nursery.start_soon(answer, await pipe.receive(Question))
        except trio.BrokenResourceError:
            # Nothing here is worth finishing, and the next mount is waiting for the cache's lock.
            os._exit(0)
