"""A volume's commits and snapshots."""

import errno
import math
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing
from datetime import datetime
from typing import TYPE_CHECKING

import trio

from cbfs.boundary import Boundary, public
from cbfs.builtin_errors import conflict_means
from cbfs.chain.names import LATEST, check_snapshot_name
from cbfs.chain.records import SnapshotRecord
from cbfs.chain.requests import CreateSnapshot
from cbfs.clock import Clock, wall_clock
from cbfs.errors import IntegrityError, NotFoundError, UnavailableError
from cbfs.history.bursts import last_burst
from cbfs.history.changes import PathChange, changes_in, draft_changes
from cbfs.history.log import LogEntry, log_entries
from cbfs.history.merge_bases import Reversal, rewind_bases
from cbfs.history.patch import unified_diff
from cbfs.history.restore import PathRestorer, names_to_compare, restore_tree, what_to_touch
from cbfs.history.timeline import Timeline
from cbfs.immutable import immutable
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.paths import Names, PathLike, split_path
from cbfs.manifest.snapshot import Snapshot
from cbfs.quantities import parse_past_time, seconds_with_units
from cbfs.text import printable
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Commit
from cbfs.volume.repository import Repository
from cbfs.volume.volume import Committed, Volume

if TYPE_CHECKING:
    from cbfs.review.review import Review

Ref = str | int | datetime
"""A snapshot's name, a commit number, a root or its first 8 digits or more, `HEAD`, `HEAD~N`, or a time."""

_RELATIVE = re.compile(rf"{LATEST}(?:~([0-9]{{1,18}}))?")
_NUMBER = re.compile(r"[0-9]{1,18}")
_ROOT = re.compile(r"[0-9a-f]{8,64}")


@immutable
class Undone:
    """`committed` is None after a dry run, and if there was nothing to undo."""

    committed: Committed | None
    since: int
    """The commit that the path went back to."""
    until: int
    """The commit that was the latest, whose changes since then are taken back."""
    changes: tuple[PathChange, ...]
    """What the undo itself changed."""
    reached_expired: bool
    """The burst may have begun earlier, in history that has expired."""
    reached_origin: bool
    """The commit asked for is from before the fork was made, so the fork's origin was used."""


@immutable
class _Reversal:
    action: Action
    number: int
    names: Names
    message: str = ""
    touch: bool = False
    keep_directory: bool = False
    dry_run: bool = False


class History:
    def __init__(self, repository: Repository, boundary: Boundary | None = None, clock: Clock = wall_clock) -> None:
        self.boundary = boundary
        self._clock = clock
        self._repository = repository
        self._ledger = repository.ledger
        self._head_id = repository.head_id

    @property
    def timeline(self) -> Timeline:
        return Timeline(self._repository, self._head_id)

    @public
    async def resolve(self, ref: Ref) -> int:
        """The number of the commit that `ref` names."""
        text = str(ref)
        valid, _ = await self._repository.latest_record()
        head, latest = valid.number if valid else 0, self._repository.volume.commit_number
        if (relative := _RELATIVE.fullmatch(text)) and (back := int(relative[1] or 0)) <= head:
            return head - back
        if _NUMBER.fullmatch(text) and int(text) <= latest:
            return int(text)
        for snapshot in await self.snapshots():
            if snapshot.name == text:
                return snapshot.commit_number
        if (inherited := await self._inherited_snapshot(text)) is not None:
            return inherited
        if _ROOT.fullmatch(digits := text.lower().removeprefix("0x")):
            if record := await self._ledger.commit_with_root(self._head_id, digits):
                return record.number
            if digits == "0" * 64:
                return 0
        if (time_ms := parse_past_time(ref if isinstance(ref, datetime) else text, self._clock())) is not None:
            return await self.timeline.at_time(time_ms)
        cure = f"for a time, write '{text.strip()} ago'" if seconds_with_units(text) else "see `cbfs log`"
        raise NotFoundError(f"{printable(text)} is not a snapshot, a commit or a root of this volume; {cure}")

    async def _inherited_snapshot(self, name: str) -> int | None:
        """A fork's history has its ancestors' snapshots from before it was made."""
        fork, last = self._repository.fork, math.inf
        forks = {each.record.fork_id: each.record for each in await self._ledger.forks(self._head_id)} if fork else {}
        while fork:
            last = min(last, fork.origin)
            for snapshot in await self._ledger.snapshots(fork.parent_id):
                if snapshot.name == name and snapshot.commit_number <= last:
                    return snapshot.commit_number
            fork = forks.get(fork.parent_id)
        return None

    @public
    async def resolve_kept(self, ref: Ref) -> int:
        """As `resolve`, but raises NotFoundError if the commit has expired, whatever the relays may still hold."""
        number = await self.resolve(ref)
        if 0 < number < self._repository.volume.commit_number and number not in (kept := await self.timeline.kept()):
            raise NotFoundError(
                f"commit {number} has expired: it is older than the ledger keeps history, which is from commit "
                f"{kept.since} on and each snapshot; see `cbfs log`"
            )
        return number

    async def resolve_since(self, when: Ref) -> int:
        """As `resolve_kept`, but a duration alone, such as `10m`, means that long ago."""
        try:
            number = await self.resolve(when)
        except NotFoundError:
            if seconds_with_units(str(when)) is None:
                raise
            number = await self.resolve(f"{when} ago")
        # An undo stops at a fork's origin, so it never reads what is before that.
        return number if number < self._origin else await self.resolve_kept(number)

    async def _snapshot(self, ref: Ref) -> Snapshot:
        return self._repository.snapshot(await self._repository.commit(await self.resolve_kept(ref)))

    @public
    async def log(self, limit: int | None = None, path: PathLike | None = None) -> AsyncIterator[LogEntry]:
        """Newest first. With `path`, only the commits that changed something at or under it, with counts of that.

        A path's log ends with the first commit that has expired or is unreadable, whatever that one changed.
        """
        names = None if path is None else split_path(path)
        await self._repository.latest_record()
        snapshots, newest = await self.snapshots(), self._repository.volume.commit_number
        async with aclosing(log_entries(self.timeline, snapshots, newest, limit, names)) as entries:
            async for entry in entries:
                yield entry

    @public
    async def snapshots(self) -> list[SnapshotRecord]:
        return sorted(await self._ledger.snapshots(self._head_id), key=lambda each: (each.commit_number, each.time_ms))

    @public
    async def create_snapshot(self, name: str, ref: Ref = LATEST) -> SnapshotRecord:
        """Keeps a commit for as long as the name exists. Nothing is copied."""
        request = CreateSnapshot(check_snapshot_name(name), await self.resolve_kept(ref))
        with conflict_means(errno.EEXIST):
            return await self._ledger.create_snapshot(self._head_id, request)

    @public
    async def delete_snapshot(self, name: str) -> SnapshotRecord:
        return await self._ledger.delete_snapshot(self._head_id, check_snapshot_name(name))

    @public
    async def diff(self, old: Ref, new: Ref = LATEST, paths: Sequence[PathLike] = ()) -> list[PathChange]:
        return await trio.to_thread.run_sync(changes_in, await self._snapshot(old), await self._snapshot(new), paths)

    @public
    async def patch(
        self, old: Ref, new: Ref = LATEST, paths: Sequence[PathLike] = ()
    ) -> AsyncIterator[tuple[PathChange, bytes]]:
        """Each change with its unified diff, which is empty if its content is the same."""
        snapshots = await self._snapshot(old), await self._snapshot(new)
        for change in await trio.to_thread.run_sync(changes_in, *snapshots, paths):
            yield change, await trio.to_thread.run_sync(unified_diff, change, *snapshots, self._repository.read_extent)

    @public
    async def review(
        self, old: Ref, new: Ref = LATEST, paths: Sequence[PathLike] = (), *, everything: bool = False
    ) -> "Review":
        """The changes as `git diff` would show them. `everything` lists git's internals and ignored files too."""
        # Every command loads this module, and few need a review.
        from cbfs.review.review import review

        snapshots = await self._snapshot(old), await self._snapshot(new)
        return await review(self._repository, *snapshots, paths, everything=everything, boundary=self.boundary)

    @public
    async def open(self, ref: Ref) -> Volume:
        """The volume as it was. Changes committed from it are merged into the latest commit."""
        commit = await self._repository.commit(await self.resolve_kept(ref))
        return Volume(self._repository, commit, boundary=self.boundary)

    @public
    async def restore(self, ref: Ref, path: PathLike = "", *, message: str = "", touch: bool = False) -> Committed:
        """Commits the tree, or one path, as it was. It is a commit like any other, so it can be undone too.

        Old times come back, unless `touch` asks for the times that `undo` gives.
        An expired commit is tried as well, since the relays may not yet have collected what is asked for.
        """
        request = _Reversal(Action.RESTORE, await self.resolve(ref), split_path(path), message, touch)
        return (await self._reverse(await self._repository.latest(), request))[0]

    @public
    async def preview_restore(self, ref: Ref, path: PathLike = "") -> list[PathChange]:
        """What `restore` would change."""
        request = _Reversal(Action.RESTORE, await self.resolve(ref), split_path(path), dry_run=True)
        return (await self._reverse(await self._repository.latest(), request))[1]

    @public
    async def undo(
        self,
        path: PathLike = "",
        *,
        since: Ref | None = None,
        dry_run: bool = False,
        keep_directory: bool = False,
        message: str = "",
    ) -> Undone:
        """Takes back the last burst of changes at or under `path`, or all of them `since` a REF or a duration.

        Files that come back get the present time, except git's own and those that it ignores. If the path is a new
        directory, it is removed, or with `keep_directory`, emptied.
        """
        names, number = split_path(path), None if since is None else await self.resolve_since(since)
        latest, origin = await self._repository.latest(), self._origin
        if number is None:
            burst = await last_burst(self._repository, self.timeline, names, latest, origin)
            base, is_cut_short = burst.base if burst.commits else latest.number, burst.is_cut_short
        else:
            base, is_cut_short = await self.timeline.valid_at(max(number, origin)), False
        request = _Reversal(Action.UNDO, base, names, message, True, keep_directory, dry_run)
        head, changes = await self._reverse(latest, request)
        committed = head if changes and not dry_run else None
        reached_origin = number is not None and number < origin
        return Undone(committed, base, latest.number, tuple(changes), is_cut_short, reached_origin)

    @property
    def _origin(self) -> int:
        return self._repository.fork.origin if self._repository.fork else 0

    async def _reverse(self, latest: Commit, request: _Reversal) -> tuple[Committed, list[PathChange]]:
        """Every restore and undo ends here. What others have committed after `latest` is merged with it."""
        repository, number, names = self._repository, request.number, request.names
        volume, changes, versions = Volume(repository, latest), list[PathChange](), set[int]()
        what = paths.show(names)[:1000] if names else "everything"
        is_undo = request.action is Action.UNDO
        message = request.message or (
            f"Undo the changes to {what} since commit {number}" if is_undo else f"Restore {what} from commit {number}"
        )
        try:
            old, current = repository.snapshot(await repository.commit(number)), repository.snapshot(latest)

            def edit(draft: Draft) -> None:
                changes.extend(self._edit(draft, current, old, request))
                for pair in draft.changes.values():
                    was, now = (inode and inode.version for inode in pair)
                    versions.update(filter(None, (was, now)) if was != now else ())

            await volume.edit(edit)
            if request.dry_run or (is_undo and not changes):
                return volume.head, changes
            # This comes first. If the commit then fails, merged work merely looks unmerged.
            now_ns = self._clock() * 1_000_000
            await rewind_bases(repository, Reversal(number, names, volume.next_commit_id, current, versions, now_ns))
            return await volume.commit_as(request.action, message), changes
        except (IntegrityError, UnavailableError):
            await self.resolve_kept(number)
            raise

    def _edit(self, draft: Draft, current: Snapshot, old: Snapshot, request: _Reversal) -> list[PathChange]:
        names, number, is_undo = request.names, request.number, request.action is Action.UNDO
        if is_undo and not paths.find(old, names) and not paths.find(current, names):
            raise NotFoundError(f"{paths.show(names)} is not in the volume, and was not at commit {number} either")
        if not is_undo and not paths.find(old, names):
            raise NotFoundError(f"{paths.show(names)} is not in commit {number}; `cbfs diff {number}` shows what is")
        if names or request.touch:
            is_touched = what_to_touch(current, old, self._repository.read_extent) if request.touch else None
            # A restore may name a small part of a tree that has changed much, or that is partly collected.
            to_compare = names_to_compare(current, old) if is_undo or not names else None
            restorer = PathRestorer(draft, old, self._clock() * 1_000_000, is_touched, to_compare)
            restorer.restore(names, keep_directory=request.keep_directory)
        else:
            restore_tree(draft, current, old)
        return draft_changes(current, draft) if is_undo or request.dry_run else []
