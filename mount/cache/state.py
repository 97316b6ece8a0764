"""A mount's layers and their journal: the committed snapshot, a batch being published, and newer changes."""

import logging
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cbfs.crypto.keys import SecretKey
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft, EmptyView
from cbfs.manifest.extents import Extent, Unsent
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.tree.nodes import Nodes
from mount.cache.directory import CacheDirectory
from mount.cache.disk_sync import DiskSync
from mount.cache.journal import JournalWriter, generations, journal_path
from mount.cache.records import Checkpoint, Delta, Freeze, FrozenDelta, LoggedDraft, Record, Synced
from mount.cache.replay import Batch, Replayed, recover
from mount.cache.reserve import Reserve
from mount.cache.spool import Spool, SpoolReader

log = logging.getLogger(__name__)

_RESERVE_SIZE = 4 * 2**20
_MAX_REPORTS = 20
_MAX_JOURNAL_GROWTH = 64 * 2**20
"""How far a journal may grow beyond twice the size of its checkpoint."""
_MAX_UNLOGGED = 100_000
"""The limit on inodes that were created and deleted while the journal could not be written."""


def current_boot_id() -> bytes:
    return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()


class LocalState:
    def __init__(
        self,
        directory: CacheDirectory,
        cache_key: SecretKey,
        nodes: Nodes,
        empty: Revision,
        spool_limit: int,
        boot_id: bytes,
    ) -> None:
        self.damage: list[str] = []
        """What has been lost from this cache, for `cbfs status` to show."""
        self.unreported_losses: list[str] = []
        """The first few losses that no commit has reported yet."""
        self._loss_count = 0
        self.orphans = Draft(EmptyView())
        """Unlinked inodes that the kernel still references. They end with a crash, so they are not journalled."""
        self._directory = directory
        self._key = cache_key
        self._boot_id = boot_id
        # This comes first, so that a cache from a newer release is refused before anything in it is changed.
        spool_reader = SpoolReader(directory.spool, cache_key)
        replayed = recover(directory.journal, cache_key, spool_reader, boot_id, self.report_damage)
        directory.remove_temporary_files()
        self.spool = Spool(directory.spool, cache_key, spool_limit)
        self.reserve = Reserve(directory.reserve, min(_RESERVE_SIZE, spool_limit // 16))
        if replayed is None and directory.has_unsent():
            self.report_damage(
                "the journal is missing or unreadable; changes that were not yet sent are lost", is_loss=True
            )
        elif replayed and replayed.reached < directory.synced():
            self.report_damage("the journal was cut short; changes that had been synced are lost", is_loss=True)
        replayed = replayed or Replayed(empty)
        # A sync may have failed in the process that wrote these, and that error is not reported a second time.
        self.spool.suspect = replayed.unsynced
        self.snapshot = Snapshot(nodes, replayed.revision)
        self.frozen = replayed.frozen
        self.draft = replayed.draft
        (self.frozen.draft if self.frozen else self.draft).base = self.snapshot
        self._journal: JournalWriter | None = None
        self._journal_is_stale = True
        self._has_long_journal = False
        self._generation = max([*generations(directory.journal), directory.synced()[0]])
        self._synced = (0, 0)
        self._synced_segments: set[int] = set()
        self._failed_generation: int | None = None
        self._marked_unsent = directory.has_unsent()
        self._marker_is_synced = False
        self._marker_is_suspect = self._marked_unsent

    def report_damage(self, message: str, path: str = "", *, is_loss: bool = False) -> None:
        """Records damage for `cbfs status`. The path is shown to the user, and is never logged."""
        report = f"{path}: {message}" if path else message
        if report not in self.damage:
            log.error("%s", message)
            self.damage = [*self.damage[-_MAX_REPORTS + 1 :], report]
            if is_loss:
                self.unreported_losses = [*self.unreported_losses, report][:_MAX_REPORTS]
                self._loss_count += 1

    def take_losses(self) -> tuple[str, int] | None:
        """Returns the first loss since the last call, and how many there have been."""
        losses, count = self.unreported_losses, self._loss_count
        self.unreported_losses, self._loss_count = [], 0
        return (losses[0], count) if losses else None

    def clear_damage(self, start: str) -> None:
        """Removes the damage reports that begin with `start`."""
        self.damage = [report for report in self.damage if not report.startswith(start)]

    def layers(self) -> list[LoggedDraft]:
        return [self.frozen.draft, self.draft] if self.frozen else [self.draft]

    @property
    def is_clean(self) -> bool:
        return self.frozen is None and not self.draft.changes

    @property
    def change_count(self) -> int:
        return len(self.draft.changes) + (len(self.frozen.draft.changes) if self.frozen else 0)

    @property
    def file_bytes(self) -> int:
        added = self.draft.added_bytes + (self.frozen.draft.added_bytes if self.frozen else 0)
        return self.snapshot.revision.file_bytes + added + self.orphans.added_bytes

    def unsent_bytes(self) -> int:
        return sum(extent.length for _, extent in unsent_extents(self.layers()))

    def flush(self) -> JournalWriter:
        """Hands every change to the operating system, after which killing this process loses none."""
        if len(self.draft.unlogged) > len(self.draft.changes) + _MAX_UNLOGGED:
            self.restart_journal()
            self.draft.mark_logged()
        self.spool.restore_open_segment()
        self.spool.seal_tail()
        if not self._marked_unsent and not self.is_clean:
            self.reserve.retry_if_full(self._directory.unsent_marker.touch)
            self._marked_unsent, self._marker_is_synced = True, False
        journal = self._journal
        if journal is None or self._journal_is_stale or journal.is_changed_externally():
            journal = self._checkpoint()
        elif journal.size > _MAX_JOURNAL_GROWTH + 2 * journal.checkpoint_size and self.draft.unlogged:
            journal = self._start_shorter_journal(journal)
        elif self.draft.unlogged:
            self._append(journal, self.draft.unlogged_delta())
        self.draft.mark_logged()
        return journal

    def _append(self, journal: JournalWriter, record: Record) -> None:
        self.reserve.retry_if_full(lambda: journal.append(record))

    def _checkpoint(self) -> JournalWriter:
        frozen = FrozenDelta(self.frozen.commit_id, Delta.whole(self.frozen.draft)) if self.frozen else None
        record = Checkpoint(self._boot_id, self.snapshot.revision, frozen, Delta.whole(self.draft))
        generation = self._generation + 1
        start = partial(JournalWriter, self._directory.journal, generation, self._key, record)
        journal = self.reserve.retry_if_full(start)
        if self._journal:
            self._journal.close()
        self._journal, self._generation, self._journal_is_stale = journal, generation, False
        return journal

    def _start_shorter_journal(self, journal: JournalWriter) -> JournalWriter:
        """Starts a new journal, or else appends: a full disk may fit a deletion's record but not a checkpoint."""
        try:
            journal = self._checkpoint()
            self._has_long_journal = True
        except OSError:
            self._append(journal, self.draft.unlogged_delta())
        return journal

    @property
    def needs_reclaiming(self) -> bool:
        """Whether a disk sync, and the deletions that follow one, should not wait for the next sync cycle."""
        return self._has_long_journal or self.spool.needs_sync

    def restart_journal(self) -> None:
        """The next flush writes a checkpoint in a new file."""
        self._journal_is_stale = True

    def begin_disk_sync(self, *, force: bool = False) -> DiskSync | None:
        """Prepares a sync, or returns None if everything is on disk already. Only one may be in progress."""
        spool = self.spool
        # This write can make a segment suspect, so it comes before the check.
        spool.seal_tail()
        if spool.suspect:
            # Only live data is rewritten, so the journal must not reference any other.
            self.restart_journal()
        journal = self.flush()
        if self._synced == (journal.generation, journal.count) and not (force or spool.needs_sync):
            return None
        descriptor = os.dup(journal.descriptor)
        try:
            suspects = spool.take_suspects(unsent_extents([*self.layers(), self.orphans])) if spool.suspect else []
        except OSError:
            os.close(descriptor)
            raise
        segments, spool.unsynced = spool.unsynced, {}
        has_new_marker = self._marked_unsent and not self._marker_is_synced
        new_names = (
            (self._directory.journal, self._synced[0] != journal.generation),
            (self._directory.spool, not segments.keys() <= self._synced_segments),
            (self._directory.path, has_new_marker),
        )
        directories = [directory for directory, is_new in new_names if is_new]
        marker = self._directory.unsent_marker if has_new_marker and self._marker_is_suspect else None
        return DiskSync(journal.generation, journal.count, descriptor, segments, suspects, marker, directories)

    def end_disk_sync(self, sync: DiskSync, *, succeeded: bool) -> None:
        if not succeeded:
            self._mark_suspect(sync)
            return
        self._synced, self._failed_generation = (sync.generation, sync.count), None
        self._directory.note_synced(*self._synced)
        self._synced_segments = set(sync.segments) or self._synced_segments
        if self._directory.path in sync.directories:
            self._marker_is_synced, self._marker_is_suspect = True, False
        if (journal := self._journal) and journal.generation == sync.generation:
            is_all = journal.count == sync.count
            try:
                self._append(journal, Synced(sync.count))
            except OSError:
                # Without this record, replay would look for segments that may soon be deleted.
                self.restart_journal()
                raise
            self._synced = (sync.generation, sync.count + is_all)

    def _mark_suspect(self, sync: DiskSync) -> None:
        """Marks everything that a failed sync covered as suspect, so that the next sync rewrites it."""
        self.spool.suspect |= sync.segments.keys() | {each.segment for each in sync.suspects} - sync.rewritten
        self._marker_is_suspect |= self._directory.path in sync.directories
        self.restart_journal()
        # Each failure starts a journal, so those between the last synced one and this must not pile up.
        earlier, self._failed_generation = self._failed_generation, sync.generation
        with suppress(OSError):
            if earlier and self._synced[0] < earlier < sync.generation and self._has_journal_before(earlier):
                journal_path(self._directory.journal, earlier).unlink()

    def _has_journal_before(self, generation: int) -> bool:
        """Replay trusts the oldest journal's checkpoint, so one that was never synced must not become the oldest."""
        return any(other < generation for other in generations(self._directory.journal))

    def freeze(self, then: Callable[[], None] | None = None) -> Batch:
        """Freezes the changes so far as a batch. They must be on disk before they are published.

        `then` makes the first of the later changes. The journal gets those in one record with the freeze.
        """
        commit_id = CommitId.random()
        if then is None:
            self._append(self.flush(), Freeze(commit_id))
        self.frozen = Batch(commit_id, self.draft, in_doubt=False)
        self.draft = LoggedDraft(self.draft)
        if then:
            then()
            self.restart_journal()
            self.flush()
        return self.frozen

    def thaw(self) -> None:
        """Merges a frozen batch back into the draft, once it is known not to have been committed."""
        if self.frozen:
            self.frozen.draft.absorb(self.draft)
            self.replace(self.snapshot, self.frozen.draft)

    def replace(self, snapshot: Snapshot, draft: Draft) -> None:
        if not isinstance(draft, LoggedDraft):
            changes, draft = draft, LoggedDraft(snapshot)
            draft.absorb(changes)
        draft.base = snapshot
        self.snapshot, self.frozen, self.draft = snapshot, None, draft
        self.restart_journal()

    def garbage(self) -> set[int]:
        """Returns the segments that nothing references. They may be deleted once the journal on disk agrees."""
        live = {segment for segment, _ in unsent_extents([*self.layers(), self.orphans])}
        if self.spool.active not in live:
            self.spool.retire()
        return self.spool.sizes.keys() - live

    def superseded_files(self, garbage: set[int]) -> list[str]:
        """Returns the files that can be deleted after a disk sync."""
        directory, generation = self._directory.journal, self._synced[0]
        journal = self._journal
        is_recorded = journal and not self._journal_is_stale and self._synced == (journal.generation, journal.count)
        if self._marked_unsent and self.is_clean and is_recorded and not self.draft.unlogged:
            self._directory.unsent_marker.unlink(missing_ok=True)
            self._marked_unsent = False
        old = [str(journal_path(directory, older)) for older in generations(directory) if older < generation]
        self._has_long_journal &= generation < self._generation
        if self.frozen and self.frozen.in_doubt:
            # The worker may be about to read the batch from the journal before this one.
            del old[-1:]
        return old + self.spool.forget(garbage)

    def close(self) -> None:
        self.spool.close()
        self.reserve.drop()
        if self._journal:
            self._journal.close()
            self._journal = None


def unsent_extents(drafts: Iterable[Draft]) -> Iterable[tuple[int, Extent]]:
    """Yields the drafts' spooled extents, each with its segment."""
    for draft in drafts:
        for extents in draft.contents.values():
            for extent in extents:
                if isinstance(source := extent.source, Unsent):
                    yield source.segment, extent
