"""Rebuilding unsent changes from the journal.

After a power cut, a record may have reached the disk without the data that it references. Replay then stops before the
first such record, which leaves the tree as it was at some moment after the last `fsync`. Within one boot that cannot
happen, so missing data is treated as corruption, and reads as EIO.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cbfs.crypto.keys import SecretKey
from cbfs.errors import IntegrityError
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft, EmptyView
from cbfs.manifest.extents import Extent, Unsent
from cbfs.manifest.snapshot import Revision
from mount.cache.journal import JournalReader, generations, journal_path
from mount.cache.records import Checkpoint, Delta, Freeze, LoggedDraft, Record, Synced
from mount.cache.spool import SpoolReader


@dataclass(slots=True)
class Batch:
    """Changes that are being published. While `in_doubt`, the ledger may already have them."""

    commit_id: CommitId
    draft: LoggedDraft
    in_doubt: bool


@dataclass(slots=True)
class Replayed:
    """The state that replay rebuilds. The lowest draft has an empty base until the caller sets the real snapshot."""

    revision: Revision
    reached: tuple[int, int] = (0, 0)
    """The journal's generation, and how many of its records were applied."""
    unsynced: set[int] = field(default_factory=set)
    """Spool segments with data that was written in this boot, and that no sync is known to have put on disk."""
    frozen: Batch | None = None
    draft: LoggedDraft = field(default_factory=lambda: LoggedDraft(EmptyView()))

    def apply(self, record: Record) -> None:
        if isinstance(record, Checkpoint):
            if record.frozen:
                self.apply(record.frozen.delta)
                self.apply(Freeze(record.frozen.commit_id))
            self.apply(record.delta)
        elif isinstance(record, Delta):
            record.apply(self.draft)
        elif isinstance(record, Freeze):
            self.frozen = Batch(record.commit_id, self.draft, in_doubt=True)
            self.draft = LoggedDraft(self.draft)


def replay(records: Iterable[Record], stop: Callable[[int, Record, Replayed], bool]) -> Replayed | None:
    """Applies records until `stop` is true of the next. Returns None if not even a checkpoint was applied."""
    state = None
    for index, record in enumerate(records):
        current = state or (Replayed(record.revision) if isinstance(record, Checkpoint) else None)
        if current is None or stop(index, record, current):
            break
        state = current
        state.apply(record)
        state.reached = (0, index + 1)
    return state


def read_batch(path: Path, cache_key: SecretKey, commit_id: CommitId) -> tuple[Revision, Draft]:
    """Loads a frozen batch for the sync worker, from the journal that the FUSE process wrote."""
    try:
        state = replay(JournalReader(path, cache_key), lambda _, __, state: state.frozen is not None)
    except FileNotFoundError:
        state = None
    if state is None or state.frozen is None or state.frozen.commit_id != commit_id:
        raise IntegrityError(f"the journal {path} was damaged before it could be read")
    return state.revision, state.frozen.draft


def recover(
    directory: Path, cache_key: SecretKey, spool: SpoolReader, boot_id: bytes, report: Callable[[str], None]
) -> Replayed | None:
    found = generations(directory)
    for generation in reversed(found):
        reader = JournalReader(journal_path(directory, generation), cache_key)
        # An older generation is deleted only after a newer one is on disk with all its data.
        trusted = int(generation == found[0])
        same_boot, synced, last_named = True, 0, dict[int, int]()
        for index, record in enumerate(reader):
            last_named.update((segment, index) for segment, _ in _unsent_extents(record))
            if isinstance(record, Checkpoint):
                same_boot = record.boot_id == boot_id
            elif isinstance(record, Synced):
                synced = max(synced, record.count)
        trusted = max(trusted, synced)
        if reader.torn:
            report("the journal ends in a damaged record; changes after the last whole one are lost")

        def lacks_data(
            index: int, record: Record, _: Replayed, first: float = float("inf") if same_boot else trusted
        ) -> bool:
            if index < first or _has_data(record, spool):
                return False
            report("changes made just before a power cut, and never synced to disk, were undone")
            return True

        if state := replay(reader, lacks_data):
            state.reached = (generation, state.reached[1])
            state.unsynced = {segment for segment, index in last_named.items() if same_boot and index >= synced}
            return state
    return None


def _unsent_extents(record: Record) -> Iterator[tuple[int, Extent]]:
    deltas = [record] if isinstance(record, Delta) else []
    if isinstance(record, Checkpoint):
        deltas = [record.delta, *([record.frozen.delta] if record.frozen else [])]
    for extent in (extent for delta in deltas for extent in delta.extents()):
        if isinstance(extent.source, Unsent):
            yield extent.source.segment, extent


def _has_data(record: Record, spool: SpoolReader) -> bool:
    try:
        for segment, extent in _unsent_extents(record):
            spool.read(segment, extent.position, extent.length)
    except IntegrityError:
        return False
    return True
