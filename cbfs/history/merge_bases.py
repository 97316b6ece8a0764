"""Finding the merges that a restore takes back. Their bases must go back too, or the work would still look merged."""

from cbfs.chain.forks import ForkRecord
from cbfs.volume.authorship import Action
from cbfs.volume.repository import Repository


async def _before_merges(target: Repository, number: int, fork: ForkRecord, base: Repository) -> int | None:
    """A merge's two commits have one id. The search ends at a merge in the other direction, which still stands."""
    direction = Action.UPDATE if fork.fork_id == target.head_id else Action.MERGE
    ledger, found = target.ledger, None
    kept = await ledger.kept_commits(base.head_id)
    for at in range(base.volume.commit_number, fork.origin, -1):
        if at not in kept:
            break
        commit = await base.commit(at)
        if commit.record is None or commit.authorship is None:
            break
        if commit.authorship.action in (Action.MERGE, Action.UPDATE) and commit.authorship.action is not direction:
            break
        if merged := await ledger.find_commit(target.head_id, commit.record.commit_id):
            if merged.number <= number:
                break
            # Going back further than needed only makes more of the work look unmerged.
            found = at - 1 if at - 1 in kept else fork.origin
    return found


async def bases_to_rewind(target: Repository, number: int) -> list[tuple[Repository, int]]:
    """Returns each merge base that has moved with a merge into `target` after commit `number`, and where it was."""
    found = []
    for listed in await target.ledger.forks(target.volume.volume_id):
        fork = listed.record
        if target.head_id in (fork.fork_id, fork.parent_id) and listed.base_number > fork.origin:
            base = await target.alone().beside(fork, merge_base=True)
            if (before := await _before_merges(target, number, fork, base)) is not None:
                found.append((base, before))
    return found
