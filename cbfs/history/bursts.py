"""Grouping the commits that changed a path into bursts, which are what `undo` takes back.

A commit may come a whole sync interval after its changes, so pauses are measured between the changes' own times.
"""

import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field
from itertools import pairwise

import trio

from cbfs.clock import SECOND_MS
from cbfs.history.changes import PathChange, changes_under
from cbfs.history.timeline import Timeline
from cbfs.manifest import paths
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Commit
from cbfs.volume.repository import Repository

PAUSE_MS = 30 * SECOND_MS


@dataclass(slots=True)
class Burst:
    """`commits` are newest first, and `base` is the commit before them."""

    commits: list[int] = field(default_factory=list)
    base: int = 0
    start_ms: int = 0
    is_cut_short: bool = False
    """The history before it has expired."""

    def follows_pause_since(self, time_ms: int) -> bool:
        return bool(self.commits) and self.start_ms - time_ms >= PAUSE_MS


def _without_git_index(changes: list[PathChange]) -> list[PathChange]:
    """`git status` rewrites the index, and many shell prompts run it."""
    return [change for change in changes if not _is_git_index(change.path)]


def _is_git_index(path: str) -> bool:
    *above, name = path.split("/")
    if name not in ("index", "index.lock") or ".git" not in above:
        return False
    # A branch may be named `index` too.
    return "refs" not in above[above.index(".git") :]


def _change_times(changes: list[PathChange], snapshot: Snapshot, commit_ms: int) -> list[int]:
    """In order. A removal has the time of the nearest directory above it that remains."""
    inodes = [change.new for change in changes if change.new]
    for directory in {os.path.dirname(change.path) for change in changes if not change.new}:
        names = paths.split_path(directory)
        while (inode := paths.find(snapshot, names)) is None:
            names = names[:-1]
        inodes.append(inode)
    return sorted(min(inode.ctime_ns // 1_000_000, commit_ms) for inode in inodes)


async def last_burst(repository: Repository, timeline: Timeline, names: Names, latest: Commit, origin: int) -> Burst:
    """The last one after commit `origin` that has left something changed, or one with no commits.

    A burst that made a file and removed it again, as an editor does with its swap file, is passed over.
    """
    async with aclosing(_bursts(repository, timeline, names, latest.number, origin + 1)) as bursts:
        async for burst in bursts:
            if burst.commits:
                old, new = repository.snapshot(await repository.commit(burst.base)), repository.snapshot(latest)
                if _without_git_index(await trio.to_thread.run_sync(changes_under, old, new, names)):
                    return burst
            if burst.is_cut_short:
                return Burst(is_cut_short=True)
    return Burst()


async def _bursts(
    repository: Repository, timeline: Timeline, names: Names, newest: int, oldest: int
) -> AsyncGenerator[Burst]:
    """The bursts of changes at or under a path, newest first, among the commits from `oldest` to `newest`."""
    burst = Burst()
    async with aclosing(timeline.steps(newest, oldest)) as steps:
        async for step in steps:
            if burst.follows_pause_since(step.record.time_ms):
                yield burst
                burst = Burst()
            if step.is_left_out:
                continue
            by = step.commit.authorship if step.commit else None
            stands_alone = by is not None and by.action is not Action.EDIT
            if (changes := await timeline.changes(step, names)) is None or step.commit is None:
                burst.is_cut_short = True
                break
            if not (changes := _without_git_index(changes)):
                continue
            snapshot = repository.snapshot(step.commit)
            times = await trio.to_thread.run_sync(_change_times, changes, snapshot, step.record.time_ms)
            if burst.commits and (stands_alone or burst.follows_pause_since(times[-1])):
                yield burst
                burst = Burst()
            burst.start_ms = min(burst.start_ms, times[0]) if burst.commits else times[0]
            burst.commits.append(step.record.number)
            burst.base = step.parent
            # A commit cannot be split, so one that holds a pause is taken whole, and nothing before it.
            if stands_alone or any(later - earlier >= PAUSE_MS for earlier, later in pairwise(times)):
                yield burst
                burst = Burst()
    if burst.commits or burst.is_cut_short:
        yield burst
