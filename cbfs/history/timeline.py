"""One head's commits in order: walking back through them, and finding one by its time."""

from collections.abc import AsyncGenerator
from contextlib import suppress

import trio

from cbfs.chain.records import CommitRecord, KeptCommits
from cbfs.errors import DecodeError, IntegrityError, NotFoundError
from cbfs.history.changes import PathChange, changes_under
from cbfs.ids import VolumeId
from cbfs.immutable import immutable
from cbfs.manifest.paths import Names, is_within
from cbfs.tasks import task_group
from cbfs.volume.catalog import Commit
from cbfs.volume.repository import Repository

_FIRST_BATCH_SIZE = 4


@immutable
class Step:
    """A commit, and the number of the one that it was made from. `commit` is None if expired or unreadable."""

    record: CommitRecord
    commit: Commit | None
    parent: int
    is_left_out: bool
    is_expired: bool
    has_expired_parent: bool

    def _trusted_where(self) -> tuple[bool, bytes | None]:
        """Nothing checks where a runner says that it wrote."""
        by = self.commit.authorship if self.commit and not self.commit.is_runner_commit else None
        return by is not None, by.where if by else None

    def is_known_to_miss(self, names: Names) -> bool:
        """Whether the commit's own record shows that it changed nothing at or under the path."""
        (is_known, where), path = self._trusted_where(), b"/".join(names)
        return is_known and (where is None or not (is_within(where, path) or is_within(path, where)))

    def is_known_to_lie_within(self, names: Names) -> bool:
        _, where = self._trusted_where()
        return where is not None and is_within(where, b"/".join(names))


class Timeline:
    def __init__(self, repository: Repository, head_id: VolumeId) -> None:
        self._repository = repository
        self._ledger = repository.ledger
        self._head_id = head_id

    async def kept(self) -> KeptCommits:
        try:
            return await self._ledger.kept_commits(self._head_id)
        except NotFoundError:
            # The first release's ledger lacks this route, so each commit is tried.
            return KeptCommits(0, ())

    async def _left_out(self) -> set[int]:
        return {*await self._ledger.left_out(self._head_id), *self._repository.validator.left_out}

    async def valid_at(self, number: int) -> int:
        """The last commit up to `number` that was not left out."""
        return _skip(number, await self._left_out())

    async def steps(self, newest: int, oldest: int = 1) -> AsyncGenerator[Step]:
        """Newest first. It ends early at a gap, which the history of a recovered volume has."""
        left_out, kept, size = await self._left_out(), await self.kept(), _FIRST_BATCH_SIZE
        while newest >= oldest and (page := await self._ledger.log(self._head_id, newest)):
            # Many callers stop after a few commits, so the heads are fetched in batches that grow.
            records, commits = [record for record in page[:size] if record.number >= oldest], dict[int, Commit]()
            async with task_group() as nursery:
                for record in records:
                    if record.number in kept:
                        nursery.start_soon(self._load, record, commits)
            for record in records:
                number, parent = record.number, _skip(record.number - 1, left_out)
                yield Step(
                    record, commits.get(number), parent, number in left_out, number not in kept, parent not in kept
                )
            newest, size = records[-1].number - 1, min(2 * size, 1024)

    async def _load(self, record: CommitRecord, into: dict[int, Commit]) -> None:
        with suppress(IntegrityError, DecodeError):
            into[record.number] = await self._repository.load(record)

    async def changes(self, step: Step, names: Names) -> list[PathChange] | None:
        """What a commit changed at or under a path, or None if the history needed to tell is gone."""
        if step.is_known_to_miss(names):
            return []
        if step.commit is None or step.has_expired_parent:
            return None
        try:
            parent = await self._repository.commit(step.parent)
        except NotFoundError:
            return None
        old, new = self._repository.snapshot(parent), self._repository.snapshot(step.commit)
        return await trio.to_thread.run_sync(changes_under, old, new, names)

    async def at_time(self, time_ms: int) -> int:
        """The last valid commit made at or before that time, or 0 if there is none."""
        volume = self._repository.volume
        if time_ms < volume.created_at_ms:
            return 0
        # A missing record does not tell on which side the time lies, so each is tried.
        for is_gap_earlier in (True, False):
            low, high, are_known = 0, volume.commit_number + 1, [True, True]
            while high - low > 1:
                middle = (low + high) // 2
                made_ms = await self._time_of(middle)
                is_earlier = is_gap_earlier if made_ms is None else made_ms <= time_ms
                low, high = (middle, high) if is_earlier else (low, middle)
                are_known[is_earlier] = made_ms is not None
            if all(are_known):
                return await self.valid_at(low)
        raise NotFoundError("the commits of that time were lost when the volume was recovered; see `cbfs log`")

    async def _time_of(self, number: int) -> int | None:
        try:
            return (await self._ledger.commit_record(self._head_id, number)).time_ms
        except NotFoundError:
            return None


def _skip(number: int, left_out: set[int]) -> int:
    while number in left_out:
        number -= 1
    return number
