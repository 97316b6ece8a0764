"""The sync cycle: freeze the changes, have the worker publish them, and move onto the commit that results."""

import logging
import math
from dataclasses import dataclass, field

import trio

from cbfs.errors import CbfsError, UnavailableError
from cbfs.local.messages import Message
from cbfs.transport.progress import MIN_PROGRESS
from mount.cache.compaction import compact_spool
from mount.cache.durability import Durability
from mount.fs import tree as limits
from mount.fs.limits import UploadLimit
from mount.fs.rebasing import rebase
from mount.fs.tree import Tree
from mount.secrets.scrubbing import Scrubber
from mount.settings import CacheSettings
from mount.sync.pieces import Pieces
from mount.sync.protocol import Done, Failure, Link, Measure, Outcome, Probe, Publish, Pull, Transfer, Trim, expect

log = logging.getLogger(__name__)

_CHANGES_FOR_EARLY_SYNC = 10_000
_MIN_RETRY_SECONDS = 3.0
_RETRY_DELAY = 0.5
_LEDGER_MARGIN = 64


@dataclass(slots=True)
class _Cycle:
    done: trio.Event = field(default_factory=trio.Event)
    error: CbfsError | None = None


class Syncer:
    def __init__(
        self,
        tree: Tree,
        durability: Durability,
        pieces: Pieces,
        link: Link,
        settings: CacheSettings,
        quota_bytes: int,
    ) -> None:
        self.problem: CbfsError | None = None
        self.damaged_shards = 0
        self.thin_objects = 0
        self.at_commit: int | None = None
        self.kernel_is_attached = False
        self.about_jobs: tuple[str, ...] = ()
        self.holds_back = False
        """A write-only mount cannot read back what it has sent, so it sends nothing until it ends."""
        self.sends_early = True
        """False for a job that may yet be stopped, and should then leave nothing. A full cache is sent all the same."""
        self.scrubber: Scrubber | None = None
        self._commits_awaited = 0
        self._tree = tree
        self._state = tree.state
        self._durability = durability
        self._pieces = pieces
        self._link = link
        self._settings = settings
        self._quota_bytes = tree.byte_limit = quota_bytes
        tree.stored_size_limit.estimate(quota_bytes)
        self._failing_since = math.inf
        self._failed_at = -math.inf
        self._sent_at_failure = 0
        self._message = ""
        self._wanted = trio.Event()
        self._next = _Cycle()
        self._running: _Cycle | None = None
        self._trimmed_at = -1

    async def run(self) -> None:
        while True:
            started = trio.current_time()
            cycle, self._next, self._wanted = self._next, _Cycle(), trio.Event()
            self._running = cycle
            cycle.error = await self._cycle()
            if cycle.error:
                await self._note_progress()
            self._running = None
            self._record_result(cycle.error)
            cycle.done.set()
            with trio.move_on_at(started + self._settings.sync_interval if self.at_commit is None else math.inf):
                await self._wanted.wait()

    def _record_result(self, error: CbfsError | None) -> None:
        if error and not (self.problem and type(error) is type(self.problem)):
            log.warning("sync is failing: %s", error)
        elif self.problem and not error:
            log.info("sync has caught up")
        self.problem = error
        if error:
            self._failed_at = trio.current_time()
            self._failing_since = min(self._failing_since, self._failed_at)
        else:
            self._failing_since, self._sent_at_failure = math.inf, 0
        self._tree.change_limit = limits.MAX_CHANGES_WHILE_SYNCING if self._may_sync_early() else limits.MAX_CHANGES

    def _may_sync_early(self) -> bool:
        return self.sends_early and not self.holds_back and not self.problem

    def _is_long_outage(self) -> bool:
        """Only failures prove an outage. An attempt that is still running may just be slow."""
        return self._failed_at >= self._failing_since + self._settings.outage_timeout

    async def _note_progress(self) -> None:
        """An outage is over once more of the batch has gone out. Bytes that are sent again do not count."""
        sent = (await self._measure()).sent_bytes
        if sent >= self._sent_at_failure + MIN_PROGRESS and self._sent_at_failure < self._state.unsent_bytes():
            self._failing_since = math.inf
        self._sent_at_failure = max(sent, self._sent_at_failure)

    async def _measure(self) -> Transfer:
        reply = await self._link.ask(Measure())
        return reply if isinstance(reply, Transfer) else Transfer(0, 0, 0)

    async def transfer(self) -> Message:
        """What is left to upload, the rates in bytes of files per second, and the time left if it can be told."""
        moving = await self._measure()
        left = max(0, self._state.unsent_bytes() - moving.sent_bytes)
        is_sending = left and moving.sent_bytes and moving.upload_rate
        return {
            "upload_left_bytes": left,
            "upload_rate": moving.upload_rate,
            "download_rate": moving.download_rate,
            "seconds_left": math.ceil(left / moving.upload_rate) if is_sending else None,
        }

    async def sync(self) -> CbfsError | None:
        """Waits for a cycle that starts after this call."""
        cycle = self._next
        self._wanted.set()
        await cycle.done.wait()
        return cycle.error

    async def commit(self, timeout: float | None, message: str = "") -> None:
        """Returns once every change so far is published.

        With no timeout, an upload may take as long as it needs, and an outage is waited out only briefly.
        """
        self._message = message or self._message
        self._commits_awaited += 1
        try:
            await self._sync_until_done(timeout)
        finally:
            self._commits_awaited -= 1

    async def _sync_until_done(self, timeout: float | None) -> None:
        # An outage that has just ended needs a moment for the relays' heartbeats to reach the ledger.
        earliest_end = trio.current_time() + _MIN_RETRY_SECONDS if timeout is None else math.inf
        with trio.move_on_after(math.inf if timeout is None else timeout):
            while error := await self.sync():
                if not isinstance(error, UnavailableError) or (
                    trio.current_time() > earliest_end and self._is_long_outage()
                ):
                    raise error.detached()
                await trio.sleep(_RETRY_DELAY)
            return
        raise UnavailableError(str(self.problem or f"the sync did not finish within {timeout:g} s"))

    async def watch_pressure(self) -> None:
        """Keeps the clean cache out of the spool's way, and syncs early when changes pile up."""
        state, settings = self._state, self._settings
        # No sync takes away the data of a file that is unlinked and still open.
        is_filling = state.spool.size > state.spool.limit // 2 and state.draft.changes
        if self._may_sync_early() and (is_filling or len(state.draft.changes) > _CHANGES_FOR_EARLY_SYNC):
            self._wanted.set()
        if state.spool.size != self._trimmed_at:
            self._trimmed_at = state.spool.size
            await self._link.tell(Trim(max(0, settings.size - state.spool.size), False))

    async def make_room(self, disk_full: bool) -> bool:
        """For a writer that has met a full cache. Returns False if waiting longer would not help."""
        if disk_full:
            await self._link.ask(Trim(max(0, self._settings.size - self._state.spool.size), True))
        compact_spool(self._state)
        if await self._durability.reclaim():
            return True
        if self._is_long_outage() and self._running:
            await self._note_progress()
        if self._is_long_outage() or self.holds_back:
            return False
        had_changes, cycle = not self._state.is_clean, self._running
        if cycle:
            await cycle.done.wait()
        elif await self.sync():
            await trio.sleep(_RETRY_DELAY)
        return had_changes

    async def _cycle(self) -> CbfsError | None:
        try:
            try:
                await self._exchange()
            except CbfsError:
                await self._tidy()
                raise
            await self._tidy()
        except CbfsError as error:
            return error.detached()
        except OSError as error:
            return CbfsError(f"the cache's disk failed: {error.strerror}")
        except Exception as error:
            log.exception("a sync failed unexpectedly")
            return CbfsError(f"a sync failed with {type(error).__name__}; the mount's log has more")
        return None

    async def _tidy(self) -> None:
        await self._durability.reclaim()
        await self.watch_pressure()

    async def _exchange(self) -> None:
        state = self._state
        if state.frozen:
            await self._publish()
        scrubber, is_awaited = self.scrubber, self._commits_awaited > 0
        has_new_changes = state.draft.changes and (is_awaited or scrubber is None or scrubber.has_new_changes())
        if self.holds_back or not (has_new_changes or self._message):
            await self._pull()
            return
        try:
            if self.problem:
                expect(Done, await self._link.ask(Probe()))
            if scrubber:
                await scrubber.freeze(whole=is_awaited)
            else:
                state.freeze()
            await self._publish()
        except CbfsError as error:
            # A volume that takes no writes, a full one for instance, still shows what others do.
            if not state.frozen and not isinstance(error, UnavailableError):
                await self._pull()
            raise

    async def _pull(self) -> None:
        base = self._state.snapshot.revision
        await self._apply(expect(Outcome, await self._link.ask(Pull(base, self.at_commit, self.kernel_is_attached))))

    async def _publish(self) -> None:
        state, message = self._state, self._message
        if (batch := state.frozen) is None:
            return
        await self._durability.try_sync_to_disk()
        request = Publish(state.flush().generation, batch.commit_id, batch.in_doubt, message, self.kernel_is_attached)
        batch.in_doubt = True
        reply = await self._link.ask(request)
        if isinstance(reply, Failure) and reply.not_committed:
            state.thaw()
        await self._apply(expect(Outcome, reply))
        self._message = "" if self._message == message else self._message

    async def _apply(self, outcome: Outcome) -> None:
        tree, state = self._tree, self._state
        if update := outcome.update:
            await self._pieces.retrying(lambda: rebase(tree, update))
        for path in outcome.lost:
            state.report_damage("unsent data was lost, and reads as an I/O error", path, is_loss=True)
        self.damaged_shards += outcome.damaged_shards
        self.thin_objects, self.about_jobs = outcome.thin_objects, outcome.about_jobs
        tree.stored_size_limit.set(outcome.room_bytes)
        # The manifest takes room too, so writes stop a little short of the ledger's limit.
        room = outcome.room_bytes - (outcome.room_bytes + state.snapshot.revision.file_bytes) // _LEDGER_MARGIN
        if outcome.token_room is not None:
            room, tree.upload_limit = min(room, outcome.token_room), UploadLimit(state, outcome.token_room)
        tree.byte_limit = min(self._quota_bytes, state.snapshot.revision.file_bytes + room)
