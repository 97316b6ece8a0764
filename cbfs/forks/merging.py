"""Committing a merge. The target and the merge base get a commit each, in one request, under one commit id."""

import time
from contextlib import suppress
from dataclasses import replace

import trio

from cbfs.chain.attachments import CommitOnto
from cbfs.chain.forks import ForkRecord, MergeFork
from cbfs.chain.quota import check_quota
from cbfs.chain.records import CommitRecord
from cbfs.chain.requests import CommitManifest
from cbfs.errors import CbfsError, ConflictError
from cbfs.forks.contents import store_inline_data
from cbfs.forks.plan import MergePlan, Request
from cbfs.forks.results import MergeConflictError, MergeResult
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft
from cbfs.manifest.merge import Merged
from cbfs.relays.pointer import HeadCommit
from cbfs.retry import Backoff
from cbfs.volume.authorship import Action
from cbfs.volume.catalog import Commit
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.publish import publish_pointer
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up

_ATTEMPTS = 20
_BACKOFF = Backoff(0.05, 1, jitter=1)


def _write_commit(
    repository: Repository, parent: Commit, draft: Draft, commit_id: CommitId, message: str, action: Action
) -> CommitManifest | None:
    if all(before == after for before, after in draft.changes.values()):
        return None
    store_inline_data(draft, uploader := repository.uploader())
    return CommitWriter(repository, uploader, parent).write(Merged(draft, {}), commit_id, message, action)


class ForkMerge:
    """A merge between a fork and its parent, in one direction or the other."""

    def __init__(
        self, fork: ForkRecord, own: Repository, parent: Repository, base: Repository, into_parent: bool
    ) -> None:
        self.source, self.target = (own, parent) if into_parent else (parent, own)
        self.source_number = 0
        """The source's commit that was last looked at."""
        self._fork = fork
        self._base = base
        self._into_parent = into_parent

    async def _commits(self) -> tuple[Commit, Commit, Commit]:
        # The base comes first. If another merge lands after it is read, this one's commit to it is refused.
        commits = await self._base.latest(), await catch_up(self.source), await catch_up(self.target)
        self.source_number = self.source.volume.commit_number
        return commits

    async def _plan(self, commits: tuple[Commit, Commit, Commit], request: Request) -> MergePlan:
        trees = self._base.snapshot(commits[0]), self.source.snapshot(commits[1]), self.target.snapshot(commits[2])
        origin = self._fork.lineage[-1].origin
        times = (origin.time_ms if origin else self._base.volume.created_at_ms) * 10**6, time.time_ns()
        return await trio.to_thread.run_sync(MergePlan, trees, request, self.source.read_extent, *times)

    async def preview(self, request: Request) -> MergePlan:
        return await self._plan(await self._commits(), request)

    async def run(self, request: Request, message: str) -> MergeResult:
        delays = _BACKOFF.delays()
        for _ in range(_ATTEMPTS):
            if result := await self._attempt(request, message):
                return result
            await trio.sleep(next(delays))
        raise ConflictError(f"other writers committed first {_ATTEMPTS} times running; try again when they are quieter")

    async def _publish_base(
        self, commit_id: CommitId, source: CommitRecord | None, target: CommitRecord | None
    ) -> None:
        """The merge stands without this. If a later one has moved the base, that one publishes it."""
        sides = (self.source.head_id, source), (self.target.head_id, target)
        with suppress(CbfsError):
            state = await self._base.ledger.volume(self._base.head_id)
            if state.latest and state.latest.commit_id == commit_id:
                await publish_pointer(self._base, state, tuple(HeadCommit(head, at) for head, at in sides if at))

    async def _attempt(self, request: Request, message: str) -> MergeResult | None:
        """Returns None if another writer committed first."""
        commits, commit_id = await self._commits(), CommitId.random()
        plan = await self._plan(commits, request)
        result = await trio.to_thread.run_sync(plan.result)
        if result.conflicts and request.resolve is None:
            raise MergeConflictError(result.conflicts)
        check_quota(self.target.volume, commits[2].head.revision.file_bytes, plan.draft.added_bytes)
        terms = commit_id, message, Action.MERGE if self._into_parent else Action.UPDATE
        next_base = await trio.to_thread.run_sync(plan.next_base)
        to_base = await trio.to_thread.run_sync(_write_commit, self._base, commits[0], next_base, *terms)
        # The target's commit is written last, so that others have the least time to get in before it.
        to_target = await trio.to_thread.run_sync(_write_commit, self.target, commits[2], plan.draft, *terms)
        is_whole = self._into_parent and (not request.paths or () in request.paths)
        onto = CommitOnto(commits[2].number, to_target) if to_target else None
        both = MergeFork(self._into_parent, onto, to_base, self.source_number if is_whole else None)
        try:
            state = await self.target.ledger.merge_fork(self._fork.fork_id, both)
        except ConflictError:
            # The request may have been sent twice, and applied the first time.
            landed = await self.target.ledger.find_commit(self.target.head_id, commit_id)
            return replace(result, commit=landed.number) if landed else None
        await publish_pointer(self.target, state)
        if to_base:
            await self._publish_base(commit_id, commits[1].record, state.latest if to_target else commits[2].record)
        return replace(result, commit=state.volume.commit_number if to_target else None)
