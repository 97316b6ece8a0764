"""Taking a merge back in its fork's merge base too, when a restore or an undo takes it back in its target.

Otherwise the work would still look merged. A commit to a base has the id of the target's commit that it went with.
"""

from collections.abc import AsyncIterator, Set
from dataclasses import dataclass

import trio

from cbfs.chain.forks import ForkRecord
from cbfs.chain.records import CommitRecord
from cbfs.forks.contents import store_inline_data
from cbfs.forks.pairs import Pair, TreeChanges, tree_changes
from cbfs.forks.regions import Regions
from cbfs.forks.target import TargetTree
from cbfs.forks.tree_merge import apply_changes
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader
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


@dataclass(frozen=True, slots=True)
class Reversal:
    """The commit that is about to put the path `names` back as it was at commit `number`."""

    number: int
    names: Names
    commit_id: CommitId
    before: Snapshot
    versions: Set[int]
    """Those of the files that it removes or brings back."""
    now_ns: int


def _take_back(draft: Draft, changes: TreeChanges, reversal: Reversal, read: ExtentReader) -> None:
    """If one side has moved a directory, a file has another path in the base, so it is looked for in each way."""
    tree, names = TargetTree(reversal.before, changes, reversal.now_ns), reversal.names
    regions = Regions(changes, tree)

    def is_reversed(pair: Pair) -> bool:
        paths = [*(entry.path for entry in pair.entries), *(there for _, there in regions.places(pair))]
        is_same_file = not pair.is_directory and any(each.inode.version in reversal.versions for each in pair.entries)
        return is_same_file or any(path[: len(names)] == names for path in paths)

    pairs = list(filter(is_reversed, changes.pairs)) if names else changes.pairs
    apply_changes(draft, changes._replace(pairs=pairs), read, reversal.now_ns)


async def rewind_bases(target: Repository, reversal: Reversal) -> None:
    for listed in await target.ledger.forks(target.volume.volume_id):
        fork = listed.record
        if target.head_id not in (fork.fork_id, fork.parent_id) or listed.base_number <= fork.origin:
            continue
        base = await target.alone().beside(fork, merge_base=True)
        if steps := await _steps_back(target, reversal.number, fork, base):
            latest, uploader = await base.latest(), base.uploader()
            draft = Draft(base.snapshot(latest))
            for step in steps:
                new, old = [base.snapshot(await base.commit(each)) for each in step]
                changes = await trio.to_thread.run_sync(tree_changes, new, old)
                await trio.to_thread.run_sync(_take_back, draft, changes, reversal, base.read_extent)
            await trio.to_thread.run_sync(store_inline_data, draft, uploader)
            publisher = Publisher(base, draft, latest.head.revision, reversal.commit_id, base.read_extent)
            await publisher.publish(uploader, "", Action.UNDO)
