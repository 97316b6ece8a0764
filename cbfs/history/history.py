"""A volume's commits and snapshots."""

import errno
import os
import re
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.boundary import Boundary, public
from cbfs.builtin_errors import conflict_means
from cbfs.chain.names import LATEST, check_snapshot_name
from cbfs.chain.records import CommitRecord, KeptCommits, SnapshotRecord
from cbfs.chain.requests import CreateSnapshot
from cbfs.errors import DecodeError, IntegrityError, NotFoundError, UnavailableError
from cbfs.history.changes import PathChange, path_changes
from cbfs.history.patch import unified_diff
from cbfs.history.restore import restore_path, restore_tree
from cbfs.ids import Digest, JobId
from cbfs.immutable import immutable
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, split_path
from cbfs.manifest.snapshot import Snapshot
from cbfs.tasks import task_group
from cbfs.text import printable
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Commit, Tally
from cbfs.volume.repository import Repository
from cbfs.volume.volume import Committed, Volume

Ref = str | int
"""A snapshot's name, a commit number, a root or its first 8 digits or more, `HEAD`, or `HEAD~N`."""

_RELATIVE = re.compile(rf"{LATEST}(?:~([0-9]{{1,18}}))?")
_NUMBER = re.compile(r"[0-9]{1,18}")
_ROOT = re.compile(r"[0-9a-f]{8,64}")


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


class History:
    def __init__(self, repository: Repository, boundary: Boundary | None = None) -> None:
        self.boundary = boundary
        self._repository = repository
        self._ledger = repository.ledger
        self._volume_id = repository.volume.volume_id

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
        if _ROOT.fullmatch(digits := text.lower().removeprefix("0x")):
            if record := await self._ledger.commit_with_root(self._volume_id, digits):
                return record.number
            if digits == "0" * 64:
                return 0
        raise NotFoundError(f"{printable(text)} is not a snapshot, a commit or a root of this volume; see `cbfs log`")

    @public
    async def resolve_kept(self, ref: Ref) -> int:
        """As `resolve`, but raises NotFoundError if the commit has expired, whatever the relays may still hold."""
        number = await self.resolve(ref)
        if 0 < number < self._repository.volume.commit_number and number not in (kept := await self._kept()):
            raise NotFoundError(
                f"commit {number} has expired: it is older than the ledger keeps history, which is from commit "
                f"{kept.since} on and each snapshot; see `cbfs log`"
            )
        return number

    async def _kept(self) -> KeptCommits:
        try:
            return await self._ledger.kept_commits(self._volume_id)
        except NotFoundError:
            # The first release's ledger lacks this route, so each commit is tried.
            return KeptCommits(0, ())

    async def _snapshot(self, ref: Ref) -> Snapshot:
        return self._repository.snapshot(await self._repository.commit(await self.resolve_kept(ref)))

    @public
    async def log(self, limit: int | None = None) -> AsyncIterator[LogEntry]:
        """Newest first."""
        await self._repository.latest_record()
        snapshots, number = await self.snapshots(), self._repository.volume.commit_number
        left_out = {*await self._ledger.left_out(self._volume_id), *self._repository.validator.left_out}
        kept, oldest = await self._kept(), 1 if limit is None else max(1, number - limit + 1)
        while number >= oldest:
            records = [record for record in await self._ledger.log(self._volume_id, number) if record.number >= oldest]
            commits: dict[int, Commit] = {}
            async with task_group() as nursery:
                for record in records:
                    if record.number in kept:
                        nursery.start_soon(self._load, record, commits)
            for record in records:
                commit, is_expired = commits.get(record.number), record.number not in kept
                message, tally = (commit.head.message, commit.head.tally) if commit else ("", None)
                names = tuple(snapshot.name for snapshot in snapshots if snapshot.commit_number == record.number)
                is_left_out = record.number in left_out
                entry = LogEntry(
                    record.number, record.root, record.time_ms, message, tally, names, is_left_out, is_expired
                )
                if commit and (by := commit.authorship) and not is_left_out:
                    where = None if by.where is None else os.fsdecode(by.where or b"/")
                    entry = replace(entry, device=by.device, fork=by.fork, job=by.job, action=by.action, where=where)
                yield entry
            number = records[-1].number - 1 if records else 0

    async def _load(self, record: CommitRecord, into: dict[int, Commit]) -> None:
        with suppress(IntegrityError, DecodeError):
            into[record.number] = await self._repository.load(record)

    @public
    async def snapshots(self) -> list[SnapshotRecord]:
        return sorted(
            await self._ledger.snapshots(self._volume_id), key=lambda each: (each.commit_number, each.time_ms)
        )

    @public
    async def create_snapshot(self, name: str, ref: Ref = LATEST) -> SnapshotRecord:
        """Keeps a commit for as long as the name exists. Nothing is copied."""
        request = CreateSnapshot(check_snapshot_name(name), await self.resolve_kept(ref))
        with conflict_means(errno.EEXIST):
            return await self._ledger.create_snapshot(self._volume_id, request)

    @public
    async def delete_snapshot(self, name: str) -> SnapshotRecord:
        return await self._ledger.delete_snapshot(self._volume_id, check_snapshot_name(name))

    @public
    async def diff(self, old: Ref, new: Ref = LATEST) -> list[PathChange]:
        return await trio.to_thread.run_sync(path_changes, await self._snapshot(old), await self._snapshot(new))

    @public
    async def patch(self, old: Ref, new: Ref = LATEST) -> AsyncIterator[tuple[PathChange, bytes]]:
        """Each change with its unified diff, which is empty if its content is the same."""
        snapshots = await self._snapshot(old), await self._snapshot(new)
        for change in await trio.to_thread.run_sync(path_changes, *snapshots):
            yield change, await trio.to_thread.run_sync(unified_diff, change, *snapshots, self._repository.read_extent)

    @public
    async def open(self, ref: Ref) -> Volume:
        """The volume as it was. Changes committed from it are merged into the latest commit."""
        commit = await self._repository.commit(await self.resolve_kept(ref))
        return Volume(self._repository, commit, boundary=self.boundary)

    @public
    async def restore(self, ref: Ref, path: PathLike = "", *, message: str = "") -> Committed:
        """Commits the tree, or one path, as it was. It is a commit like any other, so it can be undone too.

        An expired commit is tried as well, since the relays may not yet have collected what is asked for.
        """
        names, number = split_path(path), await self.resolve(ref)
        try:
            return await self._restore(number, names, message)
        except (IntegrityError, UnavailableError):
            await self.resolve_kept(number)
            raise

    async def _restore(self, number: int, names: Names, message: str) -> Committed:
        repository = self._repository
        old, latest = repository.snapshot(await repository.commit(number)), await repository.latest()
        volume = Volume(repository, latest)

        def edit(draft: Draft) -> None:
            if not names:
                restore_tree(draft, repository.snapshot(latest), old)
            elif paths.find(old, names):
                restore_path(draft, old, names, Numbering(), time.time_ns())
            else:
                raise NotFoundError(
                    f"{paths.show(names)} is not in commit {number}; `cbfs diff {number}` shows what is"
                )

        await volume.edit(edit)
        what = paths.show(names)[:1000] if names else "everything"
        return await volume.commit_as(Action.RESTORE, message or f"Restore {what} from commit {number}")
