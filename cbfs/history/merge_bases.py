"""Taking a merge back in its fork's merge base too, when a restore or an undo takes it back in its target.

Otherwise the work would still look merged. A commit to a base has the id of the target's commit that it went with.
"""

from collections.abc import AsyncIterator

import trio

from cbfs.chain.forks import ForkRecord
from cbfs.chain.records import CommitRecord
from cbfs.forks.contents import store_inline_data
from cbfs.forks.pairs import tree_changes
from cbfs.forks.tree_merge import apply_changes
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot
from cbfs.volume.authorship import Action
from cbfs.volume.publish import Publisher
from cbfs.volume.repository import Repository


async def _own_commits(base: Repository, fork: ForkRecord) -> AsyncIterator[CommitRecord]:
    number = base.volume.commit_number
    while number > fork.origin and (page := await base.ledger.log(base.head_id, number)):
        for record in page:
            if record.number > fork.origin:
                yield record
        number = page[-1].number - 1


async def _steps_back(target: Repository, number: int, fork: ForkRecord, base: Repository) -> list[tuple[int, int]]:
    """Returns the base's commits that went with the target's after `number`, newest first, each with the one before."""
    steps, kept = [], await base.ledger.kept_commits(base.head_id)
    async for record in _own_commits(base, fork):
        if made := await target.ledger.find_commit(target.head_id, record.commit_id):
            if made.number <= number:
                break
            if record.number not in kept or record.number - 1 not in kept:
                # Going back further than needed only makes more of the work look unmerged.
                return [(base.volume.commit_number, fork.origin)]
            steps.append((record.number, record.number - 1))
    return steps


def _take_back(draft: Draft, new: Snapshot, old: Snapshot, names: Names, base: Repository, now_ns: int) -> None:
    changes = tree_changes(new, old)
    under = [pair for pair in changes.pairs if any(entry.path[: len(names)] == names for entry in pair.entries)]
    apply_changes(draft, changes._replace(pairs=under), base.read_extent, now_ns)


async def rewind_bases(target: Repository, number: int, names: Names, commit_id: CommitId, now_ns: int) -> None:
    """`commit_id` is that of the commit which is about to put the path `names` back as it was at `number`."""
    for listed in await target.ledger.forks(target.volume.volume_id):
        fork = listed.record
        if target.head_id not in (fork.fork_id, fork.parent_id) or listed.base_number <= fork.origin:
            continue
        base = await target.alone().beside(fork, merge_base=True)
        if steps := await _steps_back(target, number, fork, base):
            latest, uploader = await base.latest(), base.uploader()
            draft = Draft(base.snapshot(latest))
            for step in steps:
                new, old = [base.snapshot(await base.commit(each)) for each in step]
                await trio.to_thread.run_sync(_take_back, draft, new, old, names, base, now_ns)
            await trio.to_thread.run_sync(store_inline_data, draft, uploader)
            publisher = Publisher(base, draft, latest.head.revision, commit_id, base.read_extent)
            await publisher.publish(uploader, "", Action.UNDO)
