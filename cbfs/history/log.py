"""What the log says about each commit, of a whole head or of one path."""

import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from cbfs.chain.records import SnapshotRecord
from cbfs.history.changes import PathChange
from cbfs.history.timeline import Step, Timeline
from cbfs.ids import Digest, JobId
from cbfs.immutable import immutable
from cbfs.manifest import paths
from cbfs.manifest.paths import Names
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Tally


@immutable
class LogEntry:
    """`tally` is None, and `message` empty, for a commit that has expired or whose head cannot be read."""

    number: int
    root: Digest
    time_ms: int
    message: str
    tally: Tally | None
    snapshots: tuple[str, ...]
    is_left_out: bool = False
    """A runner made it and wrote outside its prefix, so it is ignored."""
    is_expired: bool = False
    """The ledger has stopped keeping what only this commit needs."""
    device: str = ""
    """This and the rest are empty for a commit that has expired, is left out, or was made by the first release."""
    fork: str = ""
    job: JobId | None = None
    action: Action | None = None
    where: str | None = None
    """The deepest directory that holds the changes, or the one path. It is "/" for the root."""


async def log_entries(
    timeline: Timeline, snapshots: list[SnapshotRecord], newest: int, limit: int | None, names: Names | None
) -> AsyncGenerator[LogEntry]:
    count = 0
    oldest = 1 if limit is None or (names is not None and limit > 0) else max(1, newest - limit + 1)
    async with aclosing(timeline.steps(newest, oldest)) as steps:
        async for step in steps:
            entry = _log_entry(step, snapshots)
            if names is not None and step.is_left_out:
                continue
            if names is not None and step.commit and not step.is_known_to_lie_within(names):
                if not (changes := await timeline.changes(step, names)):
                    continue
                entry = replace(entry, tally=Tally.of(change.kind for change in changes), where=_where(changes))
            yield entry
            if (count := count + 1) == limit or (names is not None and step.commit is None):
                return


def _log_entry(step: Step, snapshots: list[SnapshotRecord]) -> LogEntry:
    record, commit = step.record, step.commit
    message, tally = (commit.head.message, commit.head.tally) if commit else ("", None)
    names = tuple(snapshot.name for snapshot in snapshots if snapshot.commit_number == record.number)
    entry = LogEntry(
        record.number, record.root, record.time_ms, message, tally, names, step.is_left_out, step.is_expired
    )
    if commit and (by := commit.authorship) and not step.is_left_out:
        where = None if by.where is None else os.fsdecode(by.where or b"/")
        return replace(entry, device=by.device, fork=by.fork, job=by.job, action=by.action, where=where)
    return entry


def _where(changes: list[PathChange]) -> str:
    named = (os.fsencode(path) for change in changes for path in (change.path, change.old_path) if path)
    return os.fsdecode(paths.common_path(named) or b"/")
